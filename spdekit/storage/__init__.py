"""Saved fits and meshes. docs/saving.md describes the format, which every later release must go on reading.

`files` saves and loads, `archive` is the container, and `values` turns objects into JSON and arrays. It asks `scalars`,
`tables`, `geometry`, `classes` and `rasters`, each of which has a `form` that describes the values it knows (or gives
None) and `READERS` that rebuild them. `resolved` and `posteriors` store what the fit itself decided.
"""

from spdekit.storage.files import load, load_mesh, save, save_mesh

__all__ = ["load", "load_mesh", "save", "save_mesh"]
