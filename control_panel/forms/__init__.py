"""Forms for the configuration, built from its schema."""
