"""Reading, checking and versioning the configuration and reference data."""
