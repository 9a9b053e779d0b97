"""Comparing the hub's fills with a venue's own record of them."""
