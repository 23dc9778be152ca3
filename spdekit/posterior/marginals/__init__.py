"""The distributions of single quantities: latent values, linear predictors and hyperparameters."""
