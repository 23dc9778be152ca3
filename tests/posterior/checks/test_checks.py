import copy
import pickle
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from oracle import square, survey
from scipy import special, stats

import spdekit as sk
from spdekit.posterior import checks
from spdekit.results.fit import posterior_of

matplotlib.use("Agg")


def kinds(fit):
    return {(finding.kind, finding.subject) for finding in fit.check()}


def only(fit, kind):
    (finding,) = (finding for finding in fit.check() if finding.kind == kind)
    return finding


def number(text, after):
    return float(re.search(rf"{after}([\d.]+\d|\d)", text).group(1))


def spatial(mesh, data, **hyper):
    return sk.Model("z ~ c + f(x, y)", effects={"f": sk.Matern(mesh, **hyper)}).fit(data, integrate="eb")


def curve(knots, data, model=sk.Matern, boundary="neumann", **hyper):
    return sk.Model("z ~ f(t)", effects={"f": model(sk.mesh_1d(knots, boundary=boundary), **hyper)}).fit(data)


def series(range_=1.0, noise=0.3, m=200):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, m)
    d = np.sqrt(12) / range_ * np.abs(t[:, None] - t)
    field = np.linalg.cholesky((1 + d) * np.exp(-d) + 1e-9 * np.eye(m)) @ rng.normal(size=m)
    return pd.DataFrame({"t": t, "z": field + noise * rng.normal(size=m)})


@pytest.fixture(scope="module")
def sound():
    return curve(np.linspace(-3, 13, 160), series())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def test_a_sound_fit_has_no_findings(sound):
    assert not sound.check() and list(sound.check()) == [] and "nothing" in str(sound.check())


@pytest.mark.parametrize(
    ("flag", "kind"), [("converged", "convergence"), ("definite", "hessian"), ("complete", "integration")]
)
def test_failures_of_the_engine_are_serious(sound, flag, kind):
    posterior = copy.copy(posterior_of(sound))
    posterior.integral = replace(posterior.integral, method="ccd", **{flag: False})
    found = checks.check(posterior)
    assert [(finding.kind, finding.serious) for finding in found] == [(kind, True)]
    assert pickle.loads(pickle.dumps(found)) == found and "(serious)" in repr(found)
    with pytest.warns(sk.SpdekitWarning, match=re.escape(found[0].problem)):
        checks.warn_if_serious(posterior)


def test_following_the_advice_on_a_plane_clears_the_findings():
    data = survey(150)
    first = spatial(square(7), data)
    assert not any(finding.serious for finding in first.check())
    edge, offset = number(only(first, "mesh").remedy, "max_edge="), number(only(first, "boundary").remedy, "offset=")
    mesh = sk.mesh_2d(data[["x", "y"]], max_edge=(edge, 4 * edge), offset=(edge, offset))
    assert not {"mesh", "boundary"} & {kind for kind, _ in kinds(spatial(mesh, data))}


def test_edges_and_gaps_are_measured_where_the_data_are():
    knots = np.concatenate([[-0.4], np.arange(0, 10.1, 0.5), [30, 60]])
    fit = curve(knots, series(), range=1.2)
    assert number(only(fit, "mesh").problem, "knots about ") == 0.5
    assert number(only(fit, "mesh").remedy, "at most ") == 0.2
    assert number(only(fit, "boundary").problem, "observations, and ") == 0.4
    assert number(only(fit, "boundary").problem, r"\) of ") == (series().t < 0.8).sum()


def test_a_range_below_the_edges_warns():
    with pytest.warns(sk.SpdekitWarning, match="cannot represent it. Refit with knots at most"):
        fit = curve(np.arange(-4, 15.0), series(), range=stats.lognorm(0.1, scale=0.5))
    assert fit.check()[0].kind == "mesh" and fit.check()[0].serious


def test_closed_meshes_have_no_boundary():
    assert ("boundary", "f") in kinds(curve(np.linspace(0, 10, 100), series()))
    assert ("boundary", "f") not in kinds(curve(np.linspace(0, 10, 100), series(), boundary="cyclic"))
    data = survey().eval("x = 360 * x").eval("y = 160 * y - 80")
    fit = spatial(sk.mesh_sphere(4), data, range=4000)
    assert ("boundary", "f") not in kinds(fit)
    equilateral = np.sqrt(4 * np.pi * 6371**2 / 320 * 4 / np.sqrt(3))
    assert number(only(fit, "mesh").problem, "edges of about ") == pytest.approx(equilateral, rel=0.1)


def test_local_ranges_and_both_factors_of_a_product():
    knots = np.linspace(-10, 30, 81)

    def local(short):
        B_range = np.log(np.where(short, 1.0, 5.0))[:, None]
        return kinds(curve(knots, series(), sk.SPDE, B_sigma=[[0.0]], B_range=B_range))

    assert ("mesh", "f") in local(knots < 15) and ("mesh", "f") not in local(knots > 15)
    effect = sk.Kronecker(sk.Matern(square(5), range=0.9, sigma=1), sk.Matern(sk.mesh_1d([0, 1, 2]), range=3))
    found = sk.Model("z ~ f(x, y, g)", effects={"f": effect}).fit(survey()).check()
    assert [number(f.problem, "is about ") for f in found if f.kind == "mesh"] == [0.9, 3]


def test_a_range_far_beyond_the_data():
    data = series().assign(z=lambda d: d.t + np.random.default_rng(0).normal(0, 0.05, 200))
    fit = curve(np.linspace(-100, 110, 85), data)
    assert ("range", "f") in kinds(fit) and ("boundary", "f") not in kinds(fit)


def test_a_map_of_pure_noise_warns():
    data = survey(200).assign(z=np.random.default_rng(2).normal(size=200))
    with pytest.warns(sk.SpdekitWarning, match="no clear spatial pattern"):
        fit = sk.Model("z ~ f(x, y)", effects={"f": sk.Matern(square(20))}).fit(data)
    assert only(fit, "pattern").serious


def test_a_pattern_too_faint_for_binary_data_is_only_noted():
    data = survey(200)
    data["b"] = np.random.default_rng(7).logistic(size=200) < 0.4 * np.sin(5 * data.x)
    fit = sk.Model("b ~ f(x, y)", effects={"f": sk.Matern(square(20))}, family="binomial").fit(data)
    assert not only(fit, "pattern").serious


def test_pure_noise_and_no_noise():
    data = pd.DataFrame({"z": np.random.default_rng(2).normal(size=200), "g": np.arange(200) % 20})
    assert kinds(sk.Model("z ~ u(g)", effects={"u": sk.IID()}).fit(data)) == {("variance", "u.sigma")}
    smooth = series(m=60).assign(z=lambda d: np.sin(d.t))
    assert ("noise", "obs.sigma") in kinds(curve(np.linspace(-10, 20, 200), smooth))


def test_a_prior_that_is_repeated_or_contradicted():
    data = survey()
    tight = sk.families.Gaussian(sigma=stats.lognorm(0.005, scale=data.z.std()))
    assert kinds(sk.Model("z ~ 1", family=tight).fit(data)) == {("prior", "obs.sigma")}
    small = sk.families.Gaussian(sigma=sk.priors.PC(above=0.1, prob=0.01))
    assert "higher" in only(sk.Model("z ~ 1", family=small).fit(data), "conflict").problem
    vague = sk.families.Gaussian(sigma=sk.priors.GammaPrecision(0.001, 0.001))
    assert not sk.Model("z ~ 1", family=vague).fit(data).check()
    fixed = {"Intercept": sk.priors.Flat(), "c": sk.priors.Normal(2, 0.2)}
    finding = only(sk.Model("z ~ c", fixed=fixed).fit(data), "conflict")
    assert finding.subject == "c" and "lower" in finding.problem


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_separation_by_a_covariate_is_told_from_a_near_miss(unit):
    data = survey().assign(k=lambda d: d.c > 0.2, c=lambda d: unit * (d.c + 50))
    model = sk.Model("k ~ c", family="binomial")
    with pytest.warns(sk.SpdekitWarning, match="'c' can set apart.*separation"):
        assert only(model.fit(data), "separation").serious
    data.loc[data[data.k].c.nsmallest(2).index[1], "k"] = False
    assert ("separation", "c") not in kinds(model.fit(data))


def test_a_year_of_zeros():
    year = np.repeat([2003, 2004, 2005], 30)
    data = pd.DataFrame({"year": year, "k": np.random.default_rng(0).poisson(2, 90) * (year != 2004)})
    with pytest.warns(sk.SpdekitWarning, match=r"zero in all 30 rows that 'C\(year\)\[T.2004\]'.*rows 30, 31"):
        sk.Model("k ~ C(year)", family="poisson").fit(data)
    firm = sk.Model("k ~ C(year)", family="poisson", fixed=sk.priors.Normal(0, 1)).fit(data)
    assert not only(firm, "separation").serious
    with pytest.warns(sk.SpdekitWarning, match="zero in every row at 2004 of u"):
        random = sk.Model("k ~ u(year)", effects={"u": sk.IID()}, family="poisson").fit(data)
    assert "at 2004 of u" in only(random, "zeros").problem
    with pytest.warns(sk.SpdekitWarning, match="zero in every row") as caught:
        nothing = sk.Model("k ~ 1", family="poisson").fit(data.assign(k=0))
    assert len(caught) == 1 and only(nothing, "response").serious


def test_binary_pairs_point_to_mcmc_and_large_samples_do_not():
    model = sk.Model("k ~ 0 + u(g)", effects={"u": sk.IID(sigma=2)}, family=sk.families.Binomial(trials="n"))
    data = pd.DataFrame({"k": np.repeat([0, 1, 2], [14, 4, 12]), "n": 2, "g": np.arange(30)})
    assert "model.mcmc" in only(model.fit(data), "laplace").remedy
    assert not model.fit(data.assign(k=5 + 15 * data.k, n=40)).check()


def test_the_prior_and_residual_plots_against_closed_forms():
    data, prior = survey(), stats.lognorm(0.5, scale=1)
    fit = sk.Model("z ~ c", family=sk.families.Gaussian(sigma=prior), fixed=sk.priors.Flat()).fit(data)
    (x, posterior), (_, density) = (line.get_data() for line in fit.plot_check("priors")[0].lines)
    np.testing.assert_allclose(density, x * prior.pdf(x))
    line = np.polyval(np.polyfit(data.c, data.z, 1), data.c)
    exact = density * x**-58.0 * np.exp(-((data.z - line) ** 2).sum() / (2 * x**2))
    np.testing.assert_allclose(posterior, exact / np.trapezoid(exact, np.log(x)), atol=0.03 * posterior.max())
    fitted, residuals = fit.plot_check("residuals").lines[0].get_data()
    np.testing.assert_allclose(fitted, line, atol=1e-8)
    np.testing.assert_allclose(residuals, (data.z - line) / fit.hyper["median"].iloc[0], rtol=0.01)


def test_the_pit_of_binary_data_is_flat():
    rng = np.random.default_rng(0)
    c = rng.normal(size=2000)
    fit = sk.Model("k ~ c", family="binomial").fit(
        pd.DataFrame({"c": c, "k": rng.uniform(size=2000) < special.expit(c)})
    )
    heights = np.array([bar.get_height() for bar in fit.plot_check("pit").containers[0]])
    assert stats.chisquare(heights * 2000 / len(heights)).pvalue > 0.001


def test_the_fitted_variogram_is_the_matern_one(sound):
    (distance, fitted), (_, empirical) = (line.get_data() for line in sound.plot_check("variogram").lines)
    noise, range_, sigma = sound.hyper["median"]
    d = np.sqrt(12) / range_ * distance
    np.testing.assert_allclose(fitted, noise**2 + sigma**2 * (1 - (1 + d) * np.exp(-d)), rtol=0.15)
    t, z = series().to_numpy().T
    apart = np.abs(np.abs(t[:, None] - t) - distance[5]) < 0.13
    assert empirical[5] == pytest.approx(np.mean((z[:, None] - z)[apart] ** 2) / 2, rel=0.05)


def test_all_plots_together_and_bad_requests(sound):
    axes = sound.plot_check()
    assert len(axes) == 6 and sound.plot_check("pit", ax=axes[4]) is axes[4]
    plain = sk.Model("g ~ c", family="poisson").fit(survey())
    assert len(plain.plot_check()) == 2
    for fit, kind, ax, cause in [
        (sound, "qq", None, "kind"),
        (sound, "priors", axes[0], "3 mat"),
        (plain, "variogram", None, "mesh"),
    ]:
        with pytest.raises(sk.InputError, match=cause):
            fit.plot_check(kind, ax=ax)


def test_edges_are_judged_by_the_shortest_range():
    fits = [spatial(square(20), survey(), range=0.6, sigma=1, anisotropic=True, ratio=r, angle=0) for r in (1, 9)]
    assert ("mesh", "f") not in kinds(fits[0])
    assert number(only(fits[1], "mesh").problem, "is about ") == pytest.approx(0.2)
