"""Tables as people really save them. `reader` takes a file through the other modules, from bytes to typed columns."""
