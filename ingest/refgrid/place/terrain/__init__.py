"""Where a sensor's rays meet level ground or a DEM."""
