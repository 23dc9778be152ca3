"""Models along one ordered axis, such as time or a covariate: autoregressions and random walks."""
