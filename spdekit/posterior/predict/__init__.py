"""Answers for each row of a table or cell of a raster, computed without sampling."""
