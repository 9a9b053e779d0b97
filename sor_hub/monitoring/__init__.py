"""What the hub tells the outside of itself: logs, metrics, health checks and mail."""
