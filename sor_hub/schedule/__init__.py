"""The trading day, trading hours and the daily archive."""
