"""Simulated venues that keep to an exchange's specification, and refuse what it would."""
