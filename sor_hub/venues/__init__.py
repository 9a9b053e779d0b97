"""Loading, hosting and checking venue plugins."""
