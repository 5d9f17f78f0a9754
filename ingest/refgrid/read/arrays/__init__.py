"""Arrays that are read block by block: Zarr stores and xarray objects."""
