"""Apparatus for trying and testing the hub. Nothing that routes an order imports it."""
