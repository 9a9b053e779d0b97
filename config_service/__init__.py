"""The configuration's HTTP routes: versions and reference data."""
