"""The posterior of a latent Gaussian model, by the integrated nested Laplace approximation. It knows only arrays.

`problem` states the model and defines the notation, and `engine` runs a whole fit. At one value of the hyperparameters
θ, an `approximation` is a Gaussian for the latent field, whose precision `system` factorises. It comes from `laplace`,
by way of `newton`, or from `ep` where `discrepancy` shows that to be needed, and gives log p(θ, y) and its `gradient`.
`optimiser` finds the modes of θ from several `starts`, and `integration` averages over the values around them. Both
get their points through `evaluator`, which runs them in parallel. `mcmc` has exact samplers to check all this against.
"""
