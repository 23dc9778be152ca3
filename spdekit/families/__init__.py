"""Likelihoods: the distribution of an observation given its linear predictor.

Each family has a file of its own. `base` has the class that users see, and `likelihood` what the other packages ask.
"""

from spdekit.families.base import Family
from spdekit.families.beta import Beta
from spdekit.families.binomial import Binomial
from spdekit.families.gamma import Gamma
from spdekit.families.gaussian import Gaussian
from spdekit.families.lognormal import LogNormal
from spdekit.families.negative_binomial import NegativeBinomial
from spdekit.families.poisson import Poisson
from spdekit.families.student import StudentT
from spdekit.families.tweedie import Tweedie
from spdekit.families.zero_inflated import ZeroInflatedPoisson

__all__ = [
    "Beta",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Tweedie",
    "ZeroInflatedPoisson",
]
