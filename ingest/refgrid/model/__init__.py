"""The value types: grids, layers, periods, scenes and options. No input or output."""
