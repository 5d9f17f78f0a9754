"""HDF4 files, and the grids and swaths that HDF-EOS describes in them and in HDF5."""
