"""Killing and freezing a pair of its own under flow, and then reconciling every book."""
