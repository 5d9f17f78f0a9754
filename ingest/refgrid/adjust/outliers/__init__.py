"""Robust detection of blunders among control points."""
