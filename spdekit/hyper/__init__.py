"""Hyperparameters: how a model declares one, and the unbounded vector θ that the engine works on."""

from spdekit.hyper.densities import Distance, Power
from spdekit.hyper.parameter import Hyperparameter, Parameter, sigma_parameter
from spdekit.hyper.space import HyperSpace

__all__ = ["Distance", "HyperSpace", "Hyperparameter", "Parameter", "Power", "sigma_parameter"]
