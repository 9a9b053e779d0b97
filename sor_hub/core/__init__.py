"""The hub's rules, as a state machine that takes events and does no I/O."""
