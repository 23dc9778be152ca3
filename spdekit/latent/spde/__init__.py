"""Fields on a mesh that solve a stochastic partial differential equation: Matérn and its relatives."""
