"""Checkers see only the wires and the tables, and share no logic with the core."""
