"""Models on a graph of neighbouring areas: conditional and simultaneous autoregressions."""
