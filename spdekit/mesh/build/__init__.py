"""The builders of surface meshes (`plane`, `lattice`, `sphere`, `hull`), and the steps that they are made of."""
