"""Weighted totals and means over groups of rows, such as years or polygons."""
