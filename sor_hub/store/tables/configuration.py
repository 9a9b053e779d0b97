"""The configuration and its versions."""
