"""What a fitted model can answer. `mixture.Posterior` holds the fit, and each folder answers one kind of question."""
