"""Weighing on a Dask cluster."""
