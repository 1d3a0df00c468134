"""Where we meet other libraries: PyMC's two series and its insides, traces, and netCDF files."""
