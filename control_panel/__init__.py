"""The operations panel and its API."""
