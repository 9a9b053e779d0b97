"""Turning a QuickFIX settings file into a configuration."""
