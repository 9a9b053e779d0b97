"""Importing, removing and exporting instruments and entitlements."""
