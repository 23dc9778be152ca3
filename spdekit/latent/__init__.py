"""Latent models: the Gaussian priors of random effects, as functions of their hyperparameters.

`base` has the class that users see, and `definition` what the other packages ask of it. The folders hold the models.
"""
