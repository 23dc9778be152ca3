"""Where things are: coordinate systems, longitudes, the cells of rasters and their areas, and shapes."""
