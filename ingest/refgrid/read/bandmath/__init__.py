"""Expressions over bands and companion rasters."""
