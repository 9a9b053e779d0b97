"""Orders, events, records and the configuration schema: data, with no I/O."""
