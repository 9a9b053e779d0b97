"""From events to batches: ordering, look-ups, shedding, the journal and its replay."""
