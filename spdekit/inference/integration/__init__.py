"""Integration over the hyperparameters, in coordinates z with θ = mode + root z, where z is roughly standard normal.

`integral` chooses the rule. `designs` and `importance` place the points at which p(θ | y) is evaluated. `interpolation`
(for a grid) and `transport` (for a composite design) model the density between those points.
"""
