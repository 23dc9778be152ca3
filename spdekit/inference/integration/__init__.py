"""Integration over the hyperparameters. `integral` chooses among the rules that the other modules provide."""
