"""A running instance: the loop, failover, quotes, alerts, schedules and metrics."""
