"""Choosing B and L (docs/planning.md)."""
