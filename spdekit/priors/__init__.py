"""Priors for hyperparameters and fixed effects. Any frozen ``scipy.stats`` distribution is a prior too."""

from spdekit.priors.normal import Normal
from spdekit.priors.plain import PC, Flat, GammaPrecision

__all__ = ["PC", "Flat", "GammaPrecision", "Normal"]
