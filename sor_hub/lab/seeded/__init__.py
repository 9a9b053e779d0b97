"""The real pipeline and core, under a simulated network, database and clock."""
