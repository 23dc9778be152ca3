"""Random draws: from a fit, from MCMC chains, and from the prior."""
