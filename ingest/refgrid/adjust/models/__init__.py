"""The models that control points can be fitted to."""
