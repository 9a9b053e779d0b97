"""Simulated venues, engines and quotes, on real sockets."""
