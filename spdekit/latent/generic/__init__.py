"""Models with no mesh, graph or order: independent and exchangeable effects, lattices, and a user's own matrix."""
