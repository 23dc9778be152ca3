"""Where things are. No other package decides what is a longitude, which CRS a thing has or where a raster's cells lie.

- `degrees` knows longitudes and latitudes when it sees them, and `wrapping` deals with their period of 360°.
- `crs` finds, compares and transforms between reference systems.
- `lonlat`, `bounds` and `projections` serve the sphere.
- `names` finds a table's coordinate columns, and `coordinates` reads points.
- `axes` finds a raster's axes, `cells` says where its cells are, and `grids` makes new rasters.
- `shapes` reprojects polygons and finds the points in them, `clipping` cuts them up, and `areas` measures on the Earth.
"""
