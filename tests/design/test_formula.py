"""What a formula may hold. Saved fits hold formulas, so one can do nothing but compute."""

import numpy as np
import pandas as pd
import pytest

import spdekit as sk
from spdekit.model import blueprint_of

REFUSED = [
    "u.mean()",
    "I(u.T)",
    "I(u[0])",
    "len(u)",
    "print(u)",
    "Q('u')",
    "lag(u)",
    "np.mean(u)",
    "np.cumsum(u)",
    "np.random.normal(u)",
    "np.add.accumulate(u)",
    "np.matmul(u, u)",
    "np.modf(u)",
    "np.where(u > 0)",
    "I(np.sqrt)",
    "sqrt(u, u)",
    "np.sqrt(u, out=u)",
    "np.sqrt(u, where=u > 0)",
    "np.clip(u, 0, 1, u)",
    "np.clip(u, 0, 1, out=u)",
    "np.round(u, 0, u)",
    "sqrt(*u)",
    "I(lambda: u)",
    "I([k for k in u])",
    "I(f'{u}')",
    "I((k := u))",
    "I(u if u else 0)",
    "I(1 in u)",
    "I(u @ u)",
    "I(u << 2)",
    "I(u * [1, 2])",
    "scale(u, _state=1)",
    "scale(u, center=u)",
    "C(u, contr.mro)",
    "C(u, levels=['`', u, '`'])",
    "poly(u, 100000)",
]


@pytest.mark.parametrize("text", REFUSED)
def test_only_computation_is_admitted(text):
    for formula in ("y ~ {}", "{} ~ 1", "y ~ offset({})", "y ~ g({})", "y ~ g(k, weights={})"):
        with pytest.raises(sk.InputError):
            sk.Model(formula.format(text), effects={"g": sk.IID()} if "g(k" in formula or "~ g(" in formula else None)


@pytest.mark.parametrize("term", ["I(u * 9 ** 9 ** 9)", "offset(u * 9 ** 9 ** 9)", "I(u + 'a' * 3)"])
def test_arithmetic_is_in_floats(term):
    with pytest.raises(sk.InputError, match=r"finite|Cannot compute"):
        sk.Model(f"y ~ {term}").fit(pd.DataFrame({"y": [1.0, 2, 4], "u": [1, 2, 3]}))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("g(k)", "with a response"),
        ("~ g(k)", "with a response"),
        (None, "with a response"),
        ("1 ~ g(k)", "reads no column"),
        ("y ~ g(k) + log(2)", "reads no column"),
        ("y ~ g(k) +", "Cannot read"),
        ("y ~ g(k", "Cannot read"),
        ("y ~ g(k) | u", "several parts"),
        ("y ~ g(k) + (1 | u)", "Cannot read|several parts"),
        ("y ~ g(k) + I(u ^ 2)", r"write \*\*"),
        ("y ~ g(k) + 2:u", "holds a number"),
        ("y ~ g(k):u", "weights=covariate"),
        ("y ~ exp(g(k))", "term of its own"),
        ("y ~ g()", "either columns"),
        ("y ~ g(k, index=k)", "either columns"),
        ("y ~ g(k, model=u)", "unknown option model="),
        ("y ~ g(k, weights=u, weights=v)", "twice"),
        ("y ~ g(k) + offset(u, v)", "one argument"),
        ("y ~ g(k) + field(u, v)", "names in effects="),
        ("y ~ u", "never calls"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(sk.InputError, match=message):
        sk.Model(formula, effects={"g": sk.IID()})


def test_a_formula_may_span_lines_and_transform_its_response():
    data = pd.DataFrame({"y": [1.0, 2, 8, np.nan], "n": 2, "a.b": [0, 1, 3, 4]})
    formula = """
        log2(y / n) ~ 1
            + a.b
    """
    fit = sk.Model(formula, family=sk.families.Gaussian(sigma=1), fixed=sk.priors.Flat()).fit(data)
    np.testing.assert_allclose(fit.predict()["mean"], [-1, 0, 2, 3], atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "(a + b + c)**40",
        "(a + b + c)^19",
        "a**999999999999",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "((a + b + c + d)**4)**9",
    ],
)
def test_interactions_are_counted_before_they_are_multiplied_out(right):
    with pytest.raises(sk.InputError, match=r"multiply out|power of terms"):
        sk.Model(f"y ~ {right}")


def test_ordinary_powers_of_terms_expand():
    assert len(blueprint_of(sk.Model("y ~ (a + b + c + d + e)**3")).formulas["obs"].fixed) == 1 + 5 + 10 + 10
