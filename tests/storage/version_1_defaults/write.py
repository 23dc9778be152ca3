"""How release 0.1.0 wrote the files in this folder. Never write them again: users hold files like these.

Each is a fit to simulated data for which later releases choose otherwise by default. The script ran as
``PYTHONPATH=<the source of 0.1.0> python write.py``, and uses that release's internals to thin the draws of θ, which
keeps the files small. expected.json has the arguments of a prediction, and what 0.1.0 answered on opening each file.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import spdekit as sk

FOLDER = Path(__file__).parent
ZONE = "Europe/Oslo"


def cases():
    """Each case's name, model, data, way of integrating, and arguments of `predict`."""
    rng = np.random.default_rng(0)

    # The walks got 100 even knots.
    x = rng.uniform(0, 10, 60)
    curve = pd.DataFrame({"x": x, "z": np.sin(x) + rng.normal(0, 0.3, 60)})
    new = {"new": {"x": [-1.5, 0.7, 3.0, 5.123, 9.0, 12.0]}}
    yield "RW1", sk.Model("z ~ f(x)", effects={"f": sk.RW1()}), curve, "ccd", new
    yield "RW1_by_index", sk.Model("z ~ f(index=x)", effects={"f": sk.RW1()}), curve, "eb", new
    seconds = pd.to_timedelta(np.round(x * 864_000), "s")  # 100 days, across a change of the clocks
    dated = curve.assign(when=pd.Timestamp("2024-02-01", tz=ZONE) + seconds)
    new = {"new": {"when": ["2024-01-20 00:00", "2024-03-03 07:30", "2024-03-31 12:00", "2024-06-01 00:00"]}}
    yield "RW1_on_zoned_dates", sk.Model("z ~ f(when)", effects={"f": sk.RW1()}), dated, "eb", new

    # Rows with no trials counted as observations. They alone have the level 6, and the largest values of u.
    g, n = np.arange(42) % 7, rng.integers(0, 9, 42)
    n[g == 6] = 0
    u = rng.normal(size=42) + 3 * (g == 6)
    counts = pd.DataFrame({"g": g, "n": n, "u": u, "k": rng.binomial(n, 1 / (1 + np.exp(-u - np.cos(2 * g))))})
    model = sk.Model("k ~ scale(u) + f(g)", effects={"f": sk.IID()}, family=sk.families.Binomial(trials="n"))
    yield "zero_trials", model, counts, "auto", {"new": {"g": [0, 3, 6, 9], "u": [0, 1, -1, 2], "n": [1, 2, 3, 4]}}

    # The triangles were not aligned with the layers.
    x, y = rng.uniform(0, 1, (2, 150))
    layers = pd.DataFrame({"x": x, "y": y, "z": np.sin(14 * (y - 0.5 * x)) + rng.normal(0, 0.1, 150)})
    mesh = sk.mesh_lattice(np.linspace(0, 1, 11), np.linspace(0, 1, 11), offset=0)
    model = sk.Model("z ~ f(x, y)", effects={"f": sk.Matern(mesh, anisotropic=True)})
    yield "anisotropic", model, layers, "eb", {"new": {"x": [0.13, 0.5, 0.77, 0.95], "y": [0.9, 0.44, 0.21, 0.66]}}

    # The internal scale of the copy's multiplier had no unit, and 0.1.0 warned that its search did not converge.
    g = np.arange(48) % 12
    shared = rng.normal(size=12)[g]
    data = {
        "a": pd.DataFrame({"g": g, "kg": shared + rng.normal(2, 0.3, 48)}),
        "b": pd.DataFrame({"g": g, "grams": 1000 * (0.8 * shared + rng.normal(3, 0.3, 48))}),
    }
    model = sk.Model({"a": "kg ~ f(g)", "b": "grams ~ c(g)"}, effects={"f": sk.IID(), "c": sk.Copy("f", scale=None)})
    yield "Copy_in_another_unit", model, data, "eb", {"new": {"g": [0, 5, 11, 20]}, "part": "b"}

    # Nor had that of rho.
    t = np.cumsum(rng.uniform(15, 45, 40))
    z = np.linalg.cholesky(0.99 ** np.abs(t[:, None] - t)) @ rng.normal(size=40) + rng.normal(0, 0.3, 40)
    model, new = sk.Model("z ~ f(t)", effects={"f": sk.AR1()}), {"new": {"t": [-40, t[3], 500.5, t[-1] + 30]}}
    yield "AR1_at_uneven_times", model, pd.DataFrame({"t": t, "z": z}), "ccd", new


def thin(posterior, most=400):
    integral = posterior.integral
    step = -(-len(integral.draws) // most)
    weights = integral.draw_weights[::step]
    posterior.integral = replace(integral, draws=integral.draws[::step], draw_weights=weights / weights.sum())


def answers(fit, arguments):
    new, part = pd.DataFrame(arguments["new"]), arguments.get("part")
    if "when" in new:
        new["when"] = pd.to_datetime(new["when"]).dt.tz_localize(ZONE)
    tables = {
        "fitted": fit.predict(part=part, scale="link"),
        "link": fit.predict(new, part=part, scale="link"),
        "observation": fit.predict(new, part=part, scale="observation"),
        "fixed": fit.fixed,
        "effect": fit.effects["f"],
    }
    return {
        **{name: table[["mean", "sd"]].to_numpy().tolist() for name, table in tables.items()},
        "hyper": {name: row[["lower", "median", "upper"]].tolist() for name, row in fit.hyper.iterrows()},
        "log_marginal_likelihood": fit.log_marginal_likelihood,
    }


if __name__ == "__main__":
    lines = []
    for name, model, data, integrate, arguments in cases():
        fit, path = model.fit(data, integrate=integrate), FOLDER / f"{name}.spdekit"
        assert not path.exists(), f"{path.name} must not be written again"
        thin(fit._posterior)
        fit.save(path)
        lines.append(f'"{name}": {json.dumps({"arguments": arguments, **answers(sk.load(path), arguments)})}')
    (FOLDER / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
