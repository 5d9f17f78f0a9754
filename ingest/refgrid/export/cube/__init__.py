"""A layer's values as arrays: stored, regridded or gap-filled."""
