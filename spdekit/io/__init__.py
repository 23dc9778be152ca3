"""Reading and writing tables and rasters. Nothing is imported here, so that each module loads only what it needs."""
