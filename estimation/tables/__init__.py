"""Reads the user's tables."""
