"""Random latent models, each with a true effect that is drawn here by dense algebra and not by spdekit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import k1

import spdekit as sk
from spdekit.priors import PC

NEW = 10  # rows to predict, which follow the fitted ones
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


@dataclass(frozen=True)
class Latent:
    """The random terms of a formula, and the truth behind them.

    `columns`, `signal` and `place` have a row for each of the n fitted rows and the `NEW` further ones. The signal has
    an sd of about 1. The place lies in the unit cube, and a misspecified truth is a function of it.
    """

    name: str
    terms: list[str]
    effects: dict
    columns: dict
    signal: np.ndarray
    place: np.ndarray


@dataclass(frozen=True)
class Setting:
    """What a builder is told: the number of fitted rows, and the prior of an sd, which is None for the default."""

    rng: np.random.Generator
    n: int
    sigma: PC | None

    @property
    def rows(self):
        return self.n + NEW

    def between(self, low, high):
        """A log-uniform number."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def priors(self, range_):
        """The arguments of a Matérn field, from a user who knows its range to within a factor of two or so."""
        stated = PC(below=range_ * self.between(0.15, 0.6), prob=0.1)
        return {} if self.sigma is None else {"sigma": self.sigma, "range": stated}

    def levels(self, count):
        """A level for each row. Every level has a fitted row if there are enough, and a new row repeats one."""
        fitted = self.rng.permutation(np.append(np.arange(count), self.rng.integers(count, size=self.n))[: self.n])
        return np.append(fitted, self.rng.choice(fitted, NEW))

    def sites(self):
        """Points in the unit square, which are clustered in one survey out of four."""
        points = self.rng.random((self.rows, 2))
        if self.rng.random() < 0.25:
            centres = self.rng.uniform(0.1, 0.9, (12, 2))
            points[: self.n] = centres[self.levels(12)[: self.n]] + 0.2 * (points[: self.n] - 0.5)
        return points

    def normal(self, covariance):
        root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance)))
        return root @ self.rng.standard_normal(len(covariance))


def matern(points, range_):
    """The correlations of the default field: of smoothness 3/2 on a line, and otherwise 1."""
    distance = cdist(points, points) / range_
    if points.shape[1] == 1:
        return (1 + np.sqrt(12) * distance) * np.exp(-np.sqrt(12) * distance)
    scaled = np.maximum(np.sqrt(8) * distance, 1e-12)
    return scaled * k1(scaled)


def _line_mesh(range_, unit):
    return sk.mesh_1d(unit * np.arange(-1.5 * range_, 1 + 1.7 * range_, range_ / 6))


def _plane_mesh(shortest, longest, unit):
    """Edges of at most a quarter of the range, and a boundary more than one range away."""
    edges = (unit * shortest / 4, unit * longest)
    return sk.mesh_2d(boundary=unit * SQUARE, max_edge=edges, offset=(0, unit * 1.3 * longest))


def _xy(points, unit):
    return {"x": unit * points[:, 0], "y": unit * points[:, 1]}


def line(s):
    t, range_, unit = s.rng.random((s.rows, 1)), s.between(0.05, 0.7), s.pick(1, 24, 3650)
    effects = {"f": sk.Matern(_line_mesh(range_, unit), **s.priors(unit * range_))}
    return Latent("line", ["f(t)"], effects, {"t": unit * t[:, 0]}, s.normal(matern(t, range_)), t)


def plane(s):
    points, range_, unit = s.sites(), s.between(0.3, 0.9), s.pick(1, 100, 50_000)
    effects = {"f": sk.Matern(_plane_mesh(range_, range_, unit), **s.priors(unit * range_))}
    return Latent("plane", ["f(x, y)"], effects, _xy(points, unit), s.normal(matern(points, range_)), points)


def sphere(s):
    points, range_ = s.rng.standard_normal((s.rows, 3)), s.between(1.1, 2.0)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    lon, lat = np.degrees([np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2])])
    effects = {"f": sk.Matern(sk.mesh_sphere(5 if range_ < 1.4 else 4), **s.priors(6371 * range_))}
    signal = s.normal(matern(points, range_))
    return Latent("sphere", ["f(lon, lat)"], effects, {"lon": lon, "lat": lat}, signal, (points + 1) / 2)


def anisotropic(s):
    points, shortest, ratio, unit = s.sites(), s.between(0.3, 0.5), s.between(1.5, 8), s.pick(1, 100)
    angle = s.rng.uniform(0, np.pi)
    turned = points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    mesh = _plane_mesh(shortest, shortest * ratio, unit)
    effects = {"f": sk.Matern(mesh, anisotropic=True, **s.priors(unit * shortest * np.sqrt(ratio)))}
    signal = s.normal(matern(turned / [ratio, 1], shortest))
    return Latent("anisotropic", ["f(x, y)"], effects, _xy(points, unit), signal, points)


def two_fields(s):
    """A short range and a long one, on a line or a plane. The priors of the ranges say which field is which."""
    if s.pick(True, False):
        points, ranges = s.rng.random((s.rows, 1)), (s.between(0.05, 0.12), s.between(0.4, 1))
        meshes, columns = [_line_mesh(r, 1) for r in ranges], {"t": points[:, 0]}
    else:
        points, ranges = s.sites(), (s.between(0.35, 0.45), s.between(1.2, 2))
        meshes, columns = [_plane_mesh(r, r, 1) for r in ranges], _xy(points, 1)
    effects = {
        name: sk.Matern(mesh, sigma=s.sigma, range=PC(below=r, prob=0.5))
        for name, mesh, r in zip("fg", meshes, ranges, strict=True)
    }
    signal = 0.6 * s.normal(matern(points, ranges[0])) + 0.8 * s.normal(matern(points, ranges[1]))
    return Latent("two fields", [f"{name}({', '.join(columns)})" for name in "fg"], effects, columns, signal, points)


def field_and_groups(s):
    field, count = s.pick(line, plane)(s), int(s.between(4, max(s.n / 5, 5)))
    group = s.levels(count)
    signal = 0.8 * field.signal + s.between(0.3, 0.9) * s.rng.standard_normal(count)[group]
    effects, columns = {**field.effects, "u": sk.IID(sigma=s.sigma)}, {**field.columns, "group": group}
    return Latent(f"{field.name} + IID", [*field.terms, "u(group)"], effects, columns, signal, field.place)


def non_stationary(s):
    """The log of the sd, or of the range, changes linearly along a line or across a plane."""
    slope, varies = s.rng.uniform(-1.2, 1.2), s.pick("sd", "sd", "range")
    if varies == "range" or s.pick(True, False):
        points, range_ = s.rng.random((s.rows, 1)), s.between(0.1, 0.4)
        nodes = np.arange(-2.5 * range_, 1 + 2.5 * range_, range_ / 9)
        mesh, columns = sk.mesh_1d(nodes), {"t": points[:, 0]}
    else:
        points, range_ = s.sites(), s.between(0.45, 0.8)
        mesh, columns = _plane_mesh(range_, range_, 1), _xy(points, 1)
        nodes = mesh.vertices[:, 0]
    one, east, along = np.ones(mesh.n), np.clip(nodes, 0, 1) - 0.5, points[:, :1] - 0.5
    size = 1.0 if s.sigma is None else s.sigma.above / 3
    B_sigma = np.column_stack([np.log(size) * one, one, 0 * one, east * (varies == "sd")])
    B_range = np.column_stack([np.log(range_ * s.between(0.5, 2)) * one, 0 * one, one, east * (varies == "range")])
    if varies == "sd":
        signal = np.exp(slope * along[:, 0]) * s.normal(matern(points, range_))
    else:
        signal = s.normal(matern(np.exp(-slope * along) / slope, range_))
    effects = {"f": sk.SPDE(mesh, B_sigma=B_sigma, B_range=B_range)}
    return Latent(f"varying {varies}", [f"f({', '.join(columns)})"], effects, columns, signal, points)


def _independent(s, name, count):
    group, effects = s.levels(count), {"f": sk.IID(sigma=s.sigma)}
    signal, place = s.rng.standard_normal(count)[group], s.rng.random((count, 1))[group]
    return Latent(name, ["f(group)"], effects, {"group": group}, signal, place)


def large_groups(s):
    return _independent(s, "IID, large groups", int(s.between(4, max(min(s.n / 8, 20), 5))))


def small_groups(s):
    return _independent(s, "IID, small groups", int(s.n / s.between(2, 5)))


def one_a_row(s):
    return _independent(s, "IID, one a row", s.n)


def _times(s, even):
    """Distinct times, about one apart, and which of them each row has."""
    count = int(np.clip(s.n / s.between(1, 6), 12, 150))
    times = np.arange(count, dtype=float) if even else np.cumsum(0.1 + s.rng.exponential(0.9, count))
    return times, s.levels(count)


def walk(s):
    order, even, unit = s.pick(1, 2), s.pick(True, True, False), s.pick(1, 1, 0.25, 7)
    times, which = _times(s, even)
    gaps = np.diff(times, prepend=times[0] - 1)
    path = np.cumsum(np.sqrt(gaps) * s.rng.standard_normal(len(times)))
    if order == 2:
        path = np.cumsum(gaps * (path - path.mean()))
    effects = {"f": (sk.RW1 if order == 1 else sk.RW2)(sigma=s.sigma, values=None if even else unit * times)}
    name, signal = f"RW{order}{'' if even else ', uneven'}", ((path - path.mean()) / path.std())[which]
    return Latent(name, ["f(t)"], effects, {"t": unit * times[which]}, signal, times[which, None] / times[-1])


def autoregression(s):
    even = s.pick(True, False)
    times, which = _times(s, even)
    unit = s.pick(1, 1, 1, "weeks", 1 / 12, 5) if even else s.pick(1, 0.1, 24, 365)
    rho = s.rng.uniform(-0.8, -0.3) if even and unit == 1 and s.rng.random() < 0.25 else 1 - s.between(0.03, 0.7)
    signal = s.normal(rho ** np.abs(times[:, None] - times))[which]
    t = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * times, "D") if unit == "weeks" else unit * times
    name, place = f"AR1{'' if even else ', uneven'}", times[which, None] / times[-1]
    return Latent(name, ["f(t)"], {"f": sk.AR1(sigma=s.sigma)}, {"t": t[which]}, signal, place)


def _map(s, count):
    """The centres of some areas, their adjacency matrix, and the covariance of a Besag effect with variances near 1."""
    centres, W = s.rng.random((count, 2)), np.zeros((count, count))
    corners = Delaunay(centres).simplices
    W[corners, np.roll(corners, 1, axis=1)] = 1
    W = np.maximum(W, W.T)
    covariance = np.linalg.inv(np.diag(W.sum(axis=1)) - W + 1 / count) - 1 / count
    return centres, W, covariance / np.diag(covariance).mean()


def areal(s):
    name, count = s.pick("Besag", "BYM", "BYM2", "Leroux", "ProperCAR"), int(np.clip(s.n / s.pick(1, 1, 2, 4), 15, 120))
    centres, W, covariance = _map(s, count)
    share, area, D = s.rng.uniform(0.2, 0.98), s.levels(count), np.diag(W.sum(axis=1))
    if name in ("BYM", "BYM2"):
        covariance = share * covariance + (1 - share) * np.eye(count)
    elif name == "Leroux":
        covariance = np.linalg.inv(share * (D - W) + (1 - share) * np.eye(count))
    elif name == "ProperCAR":
        covariance = np.linalg.inv(D - np.sqrt(share) * W)
    priors = dict.fromkeys(["sigma_iid", "sigma_spatial"] if name == "BYM" else ["sigma"], s.sigma)
    effects, signal = {"f": getattr(sk, name)(sk.Graph(W), **priors)}, s.normal(covariance / np.diag(covariance).mean())
    return Latent(name, ["f(area)"], effects, {"area": area}, signal[area], centres[area])


def space_time(s):
    rho = s.rng.uniform(0.3, 0.95)
    if s.pick(True, False):
        place, range_, year = s.sites(), s.between(0.8, 1.1), s.levels(s.pick(3, 4))
        name, main = "plane", sk.Matern(_plane_mesh(range_, range_, 1), **s.priors(range_))
        columns, covariance = _xy(place, 1), matern(place, range_)
    else:
        count, year = s.pick(10, 16, 25), s.levels(s.pick(4, 6, 10))
        (centres, W, covariance), area = _map(s, count), s.levels(count)
        name, main = "Besag", sk.Besag(sk.Graph(W), sigma=s.sigma)
        columns, covariance, place = {"area": area}, covariance[np.ix_(area, area)], centres[area]
    signal, columns = s.normal(covariance * rho ** np.abs(year[:, None] - year)), {**columns, "year": 2001 + year}
    effects = {"f": sk.Kronecker(main, sk.AR1())}
    return Latent(f"{name} x AR1", [f"f({', '.join(columns)})"], effects, columns, signal, place)


def replicates(s):
    t, range_, subject = s.rng.random((s.rows, 1)), s.between(0.2, 0.7), s.levels(s.pick(2, 3, 5))
    effects, columns = {"f": sk.Matern(_line_mesh(range_, 1), **s.priors(range_))}, {"t": t[:, 0], "subject": subject}
    signal = s.normal(matern(t, range_) * (subject[:, None] == subject))
    return Latent("replicated line", ["f(t, replicate=subject)"], effects, columns, signal, t)


def nothing(s):
    return Latent("no random effect", [], {}, {}, np.zeros(s.rows), s.rng.random((s.rows, 1)))
