"""The books that the hub reads from Redis."""
