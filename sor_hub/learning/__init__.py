"""Learning from quotes and answers, off the order path. It does no I/O and has no clock."""
