"""Fits models to control points, finds the blunders, and chooses among the models."""
