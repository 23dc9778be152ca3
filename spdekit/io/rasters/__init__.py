"""Rasters: reading their files, sampling them at points, and seeing their cells as the rows of a table."""
