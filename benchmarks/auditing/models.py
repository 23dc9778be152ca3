"""The audited models and their data. Model k depends on its seed k alone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import spdekit as sk
from spdekit.priors import PC, Normal

from . import latents
from .latents import NEW, Setting

# How often each is drawn, in percent.
FAMILIES = {
    "gaussian": 33,
    "poisson": 14,
    "binary": 9,
    "binomial": 7,
    "negative binomial": 7,
    "gamma": 5,
    "lognormal": 4,
    "beta": 4,
    "tweedie": 4,
    "student": 7,
    "zero-inflated": 6,
}
LATENTS = {
    latents.line: 8,
    latents.plane: 15,
    latents.sphere: 4,
    latents.anisotropic: 5,
    latents.two_fields: 4,
    latents.field_and_groups: 5,
    latents.non_stationary: 4,
    latents.large_groups: 4,
    latents.small_groups: 4,
    latents.one_a_row: 4,
    latents.walk: 9,
    latents.autoregression: 9,
    latents.areal: 13,
    latents.space_time: 5,
    latents.replicates: 3,
    latents.nothing: 4,
}
TRUTHS = {"": 70, "two scales": 6, "trend": 5, "outliers": 5, "step": 4, "overdispersed": 5, "no signal": 5}
COPIED = {latents.line: 20, latents.plane: 40, latents.small_groups: 10, latents.autoregression: 10, latents.areal: 20}
COPY_SHARE, STATED_SHARE = 0.08, 0.2

# An effect for each row cannot be told from a family's own free dispersion, so it goes with these, at a known scale.
WITH_ONE_A_ROW = {"gaussian": 15, "poisson": 35, "binomial": 20, "student": 20, "zero-inflated": 10}


@dataclass(frozen=True)
class Case:
    """A model to fit to `data`, and each likelihood's `new` rows to predict. A sole likelihood has the key None."""

    seed: int
    description: str
    model: sk.Model
    data: pd.DataFrame | dict[str, pd.DataFrame]
    new: dict[str | None, pd.DataFrame]

    @property
    def fingerprint(self):
        """Changes with the data, but not with their last digits."""
        tables = [*(self.data.values() if isinstance(self.data, dict) else [self.data]), *self.new.values()]
        text = self.description + "".join(table.to_csv(float_format="%.4g") for table in tables)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Response:
    """A family, the columns that it reads, and `draw`, which turns a linear predictor near zero into observations.

    `unit` is that of the model's linear predictor.
    """

    family: sk.Family
    columns: dict
    draw: Callable[[np.ndarray], np.ndarray]
    unit: float = 1.0


def _choose(rng, shares):
    weights = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(weights), p=weights / weights.sum())]


def _continuous(s, name, known):
    """Gaussian or Student noise, in any unit and around any level."""
    rng, unit, level, noise = s.rng, s.between(0.01, 1000), s.pick(0, 3, 50), s.between(0.15, 1)
    if name == "student":
        df = s.pick(3, 4, 8)
        family = sk.families.StudentT(sigma=unit * noise, df=df) if known else sk.families.StudentT()
        return Response(family, {}, lambda eta: unit * (level + eta + noise * rng.standard_t(df, s.rows)), unit)
    sd = noise * np.exp(0.4 * known * rng.standard_normal(s.rows))
    family = sk.families.Gaussian(sigma=0, known_sd="sd") if known else sk.families.Gaussian()
    return Response(family, {"sd": unit * sd} if known else {}, lambda eta: unit * rng.normal(level + eta, sd), unit)


def _counts(s, name):
    rng, exposed = s.rng, s.rng.random() < 0.4
    mean = s.between(1.5 if name == "zero-inflated" else 0.5, 30) * np.exp(0.5 * exposed * rng.standard_normal(s.rows))
    columns, exposure = ({"expected": mean}, "expected") if exposed else ({}, None)
    if name == "negative binomial":
        mean = mean * rng.gamma(size := s.between(0.7, 10), 1 / size, s.rows)
        family = sk.families.NegativeBinomial(exposure=exposure)
    elif name == "zero-inflated":
        mean = mean * (rng.random(s.rows) > rng.uniform(0.1, 0.5))
        family = sk.families.ZeroInflatedPoisson(exposure=exposure)
    else:
        family = sk.families.Poisson(exposure=exposure)
    return Response(family, columns, lambda eta: rng.poisson(mean * np.exp(eta)))


def _proportions(s, name):
    rng, level = s.rng, s.rng.uniform(-1.3, 1.3)
    if name == "beta":
        precision = s.between(4, 60)

        def draw(eta):
            return rng.beta(precision * expit(level + eta), precision * expit(-level - eta)).clip(1e-4, 1 - 1e-4)

        return Response(sk.families.Beta(), {}, draw)
    trials = 1 if name == "binary" else 1 + rng.poisson(s.between(2, 40), s.rows)
    link = s.pick("logit", "logit", "logit", "logit", "probit", "cloglog")
    family = sk.families.Binomial(trials=None if name == "binary" else "trials", link=link)
    chance = {
        "logit": expit,
        "probit": lambda eta: ndtr(eta / 1.6),
        "cloglog": lambda eta: -np.expm1(-np.exp(eta / 1.4 - 0.4)),
    }[link]
    columns = {} if name == "binary" else {"trials": trials}
    return Response(family, columns, lambda eta: rng.binomial(trials, chance(level + eta)))


def _amounts(s, name):
    rng, unit, spread = s.rng, s.between(0.1, 1000), s.between(0.2, 1)
    if name == "lognormal":
        return Response(sk.families.LogNormal(), {}, lambda eta: unit * rng.lognormal(eta, spread))
    if name == "gamma":
        return Response(sk.families.Gamma(), {}, lambda eta: unit * rng.gamma(spread**-2, np.exp(eta) * spread**2))
    power, dispersion = rng.uniform(1.2, 1.8), s.between(0.5, 3)

    def draw(eta):
        events = rng.poisson(np.exp((2 - power) * eta) / (dispersion * (2 - power)))
        scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
        return unit * rng.gamma(events * (2 - power) / (power - 1), scale)

    return Response(sk.families.Tweedie(), {}, draw)


def _response(s, name, known=False):
    if name in ("gaussian", "student"):
        return _continuous(s, name, known)
    if name in ("poisson", "negative binomial", "zero-inflated"):
        return _counts(s, name)
    return _proportions(s, name) if name in ("binary", "binomial", "beta") else _amounts(s, name)


def _signal(s, latent, truth):
    """The true effect. Any part of it that the model does not expect is a function of place."""
    along = latent.place[:, 0]
    if truth == "two scales":
        waves = np.sin(s.between(15, 50) * latent.place + s.rng.uniform(0, 2 * np.pi)).prod(axis=1)
        return latent.signal + 0.5 * waves / waves.std()
    if truth == "trend":
        return 0.5 * latent.signal + s.pick(-4, 4) * (along - 0.5)
    if truth == "step":
        return 0.3 * latent.signal + 2 * ((along > np.quantile(along, s.rng.uniform(0.3, 0.7))) - 0.5)
    return latent.signal * (truth != "no signal")


def _table(s, latent, response, eta, truth):
    """The fixed terms, and all rows with their response."""
    rng, terms, columns = s.rng, [], {**latent.columns, **response.columns}
    if rng.random() < 0.75 or not latent.terms:
        c = rng.standard_normal(s.rows) + s.pick(0, 0, 3) * (latent.place[:, 0] - 0.5)  # it may be confounded
        eta, columns["c"] = eta + rng.normal(0, 0.4) * c, s.between(0.1, 100) * (c + s.pick(0, 5))
        terms.append("c")
    if rng.random() < 0.3:
        treated = s.levels(2)
        eta, columns["treated"] = eta + rng.normal(0, 0.5) * (treated - 0.5), treated
        terms.append("treated")
    if truth == "overdispersed":
        eta = eta + 0.7 * rng.standard_normal(s.rows)
    if truth == "outliers":
        rows = rng.choice(s.n, 1 + s.n // 40, replace=False)
        eta = eta + np.bincount(rows, rng.choice([-1, 1, 1], len(rows)) * rng.uniform(3, 5, len(rows)), s.rows)
    return terms, pd.DataFrame({**columns, "z": response.draw(eta)})


def _targets(s, table):
    """As many fitted rows as new ones."""
    return table.iloc[np.append(s.rng.choice(s.n, NEW, replace=False), np.arange(s.n, s.rows))]


def case(seed):
    """The model with this seed."""
    rng = np.random.default_rng(seed)
    copied, stated, truth = rng.random() < COPY_SHARE, rng.random() < STATED_SHARE, _choose(rng, TRUTHS)
    build = _choose(rng, COPIED if copied else LATENTS)
    names = [_choose(rng, WITH_ONE_A_ROW if build is latents.one_a_row else FAMILIES) for _ in range(1 + copied)]
    s = Setting(rng, round(25 * (8 if copied else 16) ** rng.random()), None)
    responses = [_response(s, name, known=build is latents.one_a_row) for name in names]
    strength = s.between(0.25, 2.5 if names[0] in ("gaussian", "student", "binary") else 1.5)
    if stated or build is latents.non_stationary:  # which has no default that scales with the data
        s = Setting(rng, s.n, PC(above=3 * responses[0].unit * strength * s.between(0.5, 2), prob=0.05))
    latent = build(s)
    signal = strength * _signal(s, latent, truth)
    terms, table = _table(s, latent, responses[0], signal, truth)
    formula = "z ~ " + " + ".join(terms + latent.terms)
    notes = [f"n={s.n}", f"sd={strength:.2f}", truth, "stated priors" * stated]
    description = ", ".join(filter(None, [" & ".join(names), latent.name + " copied" * copied, *notes]))
    if not copied:
        fixed = Normal(0, 100 * responses[0].unit) if stated else None
        model = sk.Model(formula, effects=latent.effects, family=responses[0].family, fixed=fixed)
        return Case(seed, description, model, table[: s.n], {None: _targets(s, table)})

    scale = s.pick(-1, 1) * s.between(0.3, 1.5) / strength
    terms, second = _table(s, latent, responses[1], scale * signal, truth)
    model = sk.Model(
        {"a": formula, "b": "z ~ " + " + ".join([*terms, "g" + latent.terms[0][1:]])},
        effects={**latent.effects, "g": sk.Copy("f", scale=None)},
        family={"a": responses[0].family, "b": responses[1].family},
    )
    data = {"a": table[: s.n], "b": second[: max(20, round(s.n * s.between(0.4, 1)))]}
    return Case(seed, description, model, data, {"a": _targets(s, table)[::2], "b": _targets(s, second)[1::2]})
