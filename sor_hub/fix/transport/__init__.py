"""Sockets for FIX sessions: accepting, connecting, TLS and pacing."""
