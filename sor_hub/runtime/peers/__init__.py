"""The hot instance's sessions and venues, kept in step with the configuration."""
