"""The `sor-hub` command."""
