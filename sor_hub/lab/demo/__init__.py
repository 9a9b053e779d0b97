"""The demo: a hub and the simulator as child processes, and a live view of the tables."""
