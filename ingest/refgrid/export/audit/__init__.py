"""Finds the scenes that differ from the others."""
