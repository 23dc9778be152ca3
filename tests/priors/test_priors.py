"""Each prior's density and draws, against the probability that it states."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import spdekit as sk
from spdekit.hyper import Hyperparameter, HyperSpace, Power
from spdekit.priors import PC, Flat, GammaPrecision, Normal

SD, RANGE, RHO = {"distance": Power(1)}, {"distance": Power(-1)}, {"distance": Power(0.5, 1), "bounds": (-1, 1)}


def space(prior, **options):
    return HyperSpace({"a": [Hyperparameter("p", prior, **options)]})


@pytest.mark.parametrize(
    ("prior", "options", "value", "below"),
    [
        (PC(above=2, prob=0.05), SD, 2, 0.95),
        (PC(below=2, prob=0.3), SD, 2, 0.3),
        (PC(above=2, prob=0.05), SD, 1, 1 - np.sqrt(0.05)),
        (PC(below=0.3, prob=0.1), RANGE, 0.3, 0.1),
        (PC(below=0.3, prob=0.1), RANGE, 0.6, np.sqrt(0.1)),
        (PC(above=0.3, prob=0.2), {"distance": Power(-0.5)}, 0.3, 0.8),
        (PC(above=0.5, prob=0.7), RHO, 0.5, 0.3),
        (GammaPrecision(2, 0.5), SD, 0.7, stats.gamma(2, scale=2).sf(0.7**-2)),
        (Normal(1, 0.5), {}, 2, stats.norm(1, 0.5).cdf(np.log(2))),
        (Normal(0, 2), RHO, 0.5, stats.norm(0, 2).cdf(np.log(3))),
        (stats.beta(2, 3), {"bounds": (0, 1)}, 0.3, stats.beta(2, 3).cdf(0.3)),
        (stats.uniform(1, 4), {}, 2, 0.25),
        (stats.norm(0, 2), {}, 1, stats.halfnorm(0, 2).cdf(1)),
    ],
)
def test_density_and_draws_have_the_stated_probability(prior, options, value, below):
    hyper = space(prior, **options)
    theta = np.linspace(-28, 28, 2801)
    cdf = cumulative_trapezoid([np.exp(hyper.log_prior(np.array([t]))[0]) for t in theta], theta, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert np.interp(value, hyper.natural(theta[None])[0], cdf) == pytest.approx(below, abs=2e-4)
    many = space(prior, size=3000, **options)
    draws = many.natural(many.draw(np.random.default_rng(0)))
    assert np.mean(draws < value) == pytest.approx(below, abs=0.03)


def test_joint_normal_is_the_multivariate_density():
    precision, theta = np.array([[2, 0.7], [0.7, 1]]), np.array([0.3, -1.0])
    value, gradient, hessian = space(Normal([1, 2], precision=precision), size=2, bounds=(-np.inf, np.inf)).log_prior(
        theta
    )
    assert value == pytest.approx(stats.multivariate_normal([1, 2], np.linalg.inv(precision)).logpdf(theta))
    np.testing.assert_allclose(gradient, precision @ ([1, 2] - theta))
    np.testing.assert_allclose(hessian, -precision)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PC(prob=0.1), "exactly one"),
        (lambda: PC(above=1, prob=1), "between 0 and 1"),
        (lambda: space(PC(above=-1, prob=0.1), **SD), "must lie between"),
        (lambda: space(PC(above=1, prob=0.1)), "no PC prior"),
        (lambda: space(PC(above=0.5, prob=0.1), **RHO), "prob must be above 0.5"),
        (lambda: space(GammaPrecision(1, 1), **RANGE), "standard deviation"),
        (lambda: GammaPrecision(0, 1), "positive"),
        (lambda: Normal(0, 0), "Flat"),
        (lambda: Normal(0, 1, precision=1), "not both"),
        (lambda: Normal(0, precision=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: space(Normal([0, 0], 1)), "2 components, but needs 1"),
        (lambda: space(stats.uniform(-2, 1)), "no mass"),
        (lambda: space(-1.0), "strictly between"),
        (lambda: space(np.nan), "strictly between"),
        (lambda: space((1, 0.05)), "takes a number"),
        (lambda: space(stats.gamma), "frozen"),
        (lambda: space(Flat()).draw(np.random.default_rng(0)), "cannot be drawn"),
    ],
)
def test_bad_priors_are_explained(make, message):
    with pytest.raises(sk.InputError, match=message):
        make()
