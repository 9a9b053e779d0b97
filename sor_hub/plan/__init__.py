"""`sor-hub plan`: what the hub would do with one order, with no database and no venue."""
