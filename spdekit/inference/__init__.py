"""The posterior of a latent Gaussian model, by the integrated nested Laplace approximation. It knows only arrays.

`problem` states the model and defines the notation. At one value of the hyperparameters θ, `system` factorises the
posterior precision, `newton` finds the mode of the latent field, and `laplace` gives log p(θ, y) and its gradient.
`optimiser` finds the best θ, and `integration` averages over the values around it, with a correction from `ep`. Both
get their points through `evaluator`, which runs them in parallel. `mcmc` has exact samplers to check all this against.
"""
