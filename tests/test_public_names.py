"""Whatever is public is kept for ever, so each name is listed here. Adding one is a decision; losing one is a bug."""

import inspect

import numpy as np
import pytest

import spdekit as sk

LIMITS = "constraint constraints"
ON_MESH = f"{LIMITS} integral_constraints"
RUNNING = "integrate solver threads executor progress"

# The parameters in order. Those after the star are keyword-only.
SIGNATURES = {
    "AR1": f"* sigma rho values cyclic basis {LIMITS}",
    "BYM": f"graph * sigma_iid sigma_spatial scale {LIMITS}",
    "BYM2": f"graph * sigma phi {LIMITS}",
    "Barrier": f"mesh barriers * range sigma fraction {ON_MESH}",
    "Besag": f"graph * sigma scale {LIMITS}",
    "BesagProper": f"graph * sigma d {LIMITS}",
    "Copy": "name * scale",
    "Diffusion": f"mesh time_mesh * range sigma time_range {ON_MESH}",
    "Exchangeable": f"* sigma rho values basis {LIMITS}",
    "Family": "parameters * link columns",
    "Generic": f"Q * sigma rank_deficiency null_space values scale {LIMITS}",
    "Generic1": f"C * sigma rho values {LIMITS}",
    "Graph": "adjacency * labels",
    "IID": f"* sigma values basis {LIMITS}",
    "Kronecker": f"main over * {LIMITS}",
    "LatentModel": f"domain parameters * {LIMITS} null_space",
    "Leroux": f"graph * sigma phi {LIMITS}",
    "Matern": f"mesh * alpha range sigma anisotropic ratio angle {ON_MESH}",
    "Matern2D": f"shape * range sigma {LIMITS}",
    "Model": "formula * effects family fixed",
    "Parameter": "name value * bounds default start size",
    "ProperCAR": f"graph * C M sigma gamma {LIMITS}",
    "RW1": f"* sigma values cyclic basis scale {LIMITS}",
    "RW2": f"* sigma values cyclic basis scale {LIMITS}",
    "RW2D": f"shape * sigma scale {LIMITS}",
    "SAR": f"weights * sigma rho {LIMITS}",
    "SPDE": f"mesh * alpha B_tau B_kappa B_sigma B_range theta {ON_MESH}",
    "SphereMesh": "vertices triangles",
    "Stack": "data A effects * tag compress remove_unused",
    "TriangleMesh": "vertices triangles * crs domain",
    "average_models": "build values data * prior discrete executor",
    "car_bounds": "graph * C M",
    "cross_validate": f"model data * folds n_folds block_size coords time buffer groups seed level {RUNNING}",
    "krige": "data value * coords crs resolution at family anisotropic progress",
    "load": "path * classes",
    "make_A": "mesh loc * index group group_mesh replicate weights n_group n_replicate outside",
    "make_index": "name n * n_group n_replicate",
    "mcmc_summary": "draws * level",
    "mesh_1d": "knots * degree boundary interval",
    "mesh_2d": "points * boundary interior max_edge offset cutoff min_angle crs",
    "mesh_lattice": "x y * offset crs",
    "mesh_sphere": "subdivisions * points max_edge offset cutoff radius",
    "nonconvex_hull": "points * convex concave",
    "point_process": f"formula points domain * effects covariates fixed {RUNNING}",
    "qinv": "Q * solver",
    "qlogdet": "Q * solver",
    "qsample": "Q n constraints seed * solver",
    "qsolve": "Q b * solver",
    "read_graph": "path",
    "read_raster": "path",
    "read_table": "path * columns encoding delimiter decimal date_format header sheet layer missing text",
    "sample_raster": "raster points * crs time method",
    "scale_model": "R * rank_deficiency null_space",
    "scores": "y mean sd * level",
    "spatial_regression": "formula data weights * kind family area rho sigma fixed",
    "upper_limit": "prior * prob variance",
    "write_map": "result path",
    "priors.Flat": "",
    "priors.GammaPrecision": "shape rate",
    "priors.Normal": "mean sd * precision",
    "priors.PC": "* prob below above",
    "families.Beta": "* precision",
    "families.Binomial": "* trials link",
    "families.Family": "parameters * link columns",
    "families.Gamma": "* shape",
    "families.Gaussian": "* sigma known_sd",
    "families.LogNormal": "* sigma",
    "families.NegativeBinomial": "* size exposure",
    "families.Poisson": "* exposure",
    "families.StudentT": "* sigma df",
    "families.Tweedie": "* power dispersion",
    "families.ZeroInflatedPoisson": "* zero_prob exposure",
    "datasets.meuse": "",
    "datasets.meuse_grid": "",
    "Model.fit": f"data * {RUNNING}",
    "Model.mcmc": "data * draws chains seed sampler warmup thin progress",
    "Model.simulate": "data * seed truth",
    "Fit.aggregate": "new * weights by statistic scale n seed terms part level",
    "Fit.check": "",
    "Fit.divergence": "",
    "Fit.exceedance": "new threshold * scale part",
    "Fit.excursions": "new threshold * prob below scale n seed part",
    "Fit.grid": "resolution * shape projection at scale terms part level",
    "Fit.local": "effect name * level",
    "Fit.loo": "",
    "Fit.marginal": "name",
    "Fit.plot": "name * ax geometry",
    "Fit.plot_check": "kind * ax",
    "Fit.predict": "new * scale terms part level",
    "Fit.sample": "n new * scale seed terms part",
    "Fit.save": "path",
    "Fit.summary": "* level",
    "Stack.index": "tag",
    "Stack.join": "stacks",
    "Graph.from_bugs": "adj num weights * labels",
    "Graph.from_polygons": "geoms contiguity labels * tolerance",
    "Graph.to_bugs": "",
    "Graph.write": "path",
    "TriangleMesh.fem": "",
    "TriangleMesh.plot": "ax values",
    "TriangleMesh.quality": "",
    "TriangleMesh.raster": "values * shape resolution projection",
}
WITHOUT_SIGNATURE = "Fit InputError SpdekitError SpdekitWarning datasets families priors"

LINE, PLANE = sk.mesh_1d([0, 1, 2, 3]), sk.mesh_lattice([0, 1, 2], [0, 1, 2])
CHAIN = sk.Graph(np.eye(4, k=1) + np.eye(4, k=-1))
LATENT = "precision sample size"
MEMBERS = [
    (LINE, "boundary crs degree fem knots n plot raster"),
    (PLANE, "crs domain fem n plot quality raster triangles vertices"),
    (sk.mesh_sphere(1), "crs fem n plot quality radius raster triangles vertices"),
    (PLANE.fem(), "C C1 G1 G2"),
    (CHAIN, "adjacency components from_bugs from_polygons geometry labels n to_bugs write"),
    (sk.Matern(PLANE), f"{LATENT} mesh variances"),
    (sk.SPDE(PLANE, B_tau=[[0, 1, 0]], B_kappa=[[0, 0, 1]]), f"{LATENT} local mesh variances"),
    (sk.Diffusion(PLANE, LINE), f"{LATENT} mesh time_mesh variances"),
    *((model(), LATENT) for model in (sk.IID, sk.AR1, sk.Exchangeable, sk.RW1, sk.RW2)),
    *((model((4, 4)), LATENT) for model in (sk.RW2D, sk.Matern2D)),
    *((model(CHAIN), LATENT) for model in (sk.Besag, sk.BesagProper, sk.BYM, sk.BYM2, sk.Leroux, sk.SAR)),
    (sk.ProperCAR(CHAIN), f"{LATENT} C M"),
    *((model(np.eye(3)), LATENT) for model in (sk.Generic, sk.Generic1)),
    (sk.Kronecker(sk.IID(), sk.AR1()), LATENT),
    (sk.Copy("field"), ""),
    (sk.Parameter("sigma"), "bounds default name size start value"),
    (sk.families.Poisson(), "cdf derivatives log_density sample variance"),
    (sk.Model("y ~ 1"), "fit mcmc simulate"),
    (sk.Stack({"y": [1.0]}, [1], [{"u": [1.0]}]), "A data effects index join"),
    (
        sk.Fit,
        "aggregate check dic divergence effective_parameters effects exceedance excursions fixed grid hyper local "
        "log_marginal_likelihood loo marginal plot plot_check predict sample save summary waic",
    ),
]


def test_the_exported_names():
    listed = {*WITHOUT_SIGNATURE.split(), *SIGNATURES}
    for prefix, module in {"": sk, "priors": sk.priors, "families": sk.families, "datasets": sk.datasets}.items():
        assert set(module.__all__) == {
            name for owner, _, name in (n.rpartition(".") for n in listed) if owner == prefix
        }


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_parameters(name):
    target = sk
    for part in name.split("."):
        target = getattr(target, part)
    parameters = [p for p in inspect.signature(target).parameters.values() if p.name != "self" and p.name[0] != "_"]
    positional, _, keywords = SIGNATURES[name].partition("*")
    assert [p.name for p in parameters if p.kind != p.KEYWORD_ONLY] == positional.split()
    assert {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} == set(keywords.split())


@pytest.mark.parametrize(("owner", "members"), MEMBERS, ids=lambda v: "" if isinstance(v, str) else type(v).__name__)
def test_the_members(owner, members):
    assert {name for name in dir(owner) if not name.startswith("_")} == set(members.split())
