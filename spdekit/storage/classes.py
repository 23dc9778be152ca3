"""Latent models, families and priors, as a public name and the arguments of the constructor."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import spdekit
from spdekit import families, priors
from spdekit.errors import InputError
from spdekit.families.point_process import PointProcess
from spdekit.hyper import Parameter
from spdekit.hyper.densities import is_prior
from spdekit.hyper.remembering import Remembering, built_with
from spdekit.priors.normal import as_stated
from spdekit.storage.archive import Refusal
from spdekit.storage.scalars import Form

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

    from spdekit.typing import Distribution, Prior

# Families that users cannot name, under the names that files keep for them whatever the classes come to be called.
_PRIVATE: dict[str, type] = {"point_process": PointProcess}


def built_in(name: str) -> type | None:
    """The latent model or family that files call `name`. No other name in the package can be reached."""
    for module in (families, spdekit):
        found = getattr(module, name) if name in vars(module)["__all__"] else None
        if isinstance(found, type) and issubclass(found, Remembering):
            return found
    return _PRIVATE.get(name)


def arguments(value: Remembering) -> dict[str, Any]:
    """The arguments that a built-in object was made with, by name.

    The defaults are included, so that a file means the same after a later release has changed one.
    """
    args, kwargs = built_with(value)
    bound = inspect.signature(type(value)).bind(*args, **kwargs)
    bound.apply_defaults()
    return dict(bound.arguments)


def form(value: Any) -> Form | None:
    name = type(value).__name__
    if isinstance(value, Remembering):
        name = next((kept for kept, known in _PRIVATE.items() if known is type(value)), name)
        if built_in(name) is type(value):
            return "built_in", {"name": name, "arguments": arguments(value)}
        if type(value).__module__.startswith("spdekit."):
            return None  # an internal class, whose name a later release may change
        args, kwargs = built_with(value)
        return "user_class", {"name": name, "args": list(args), "kwargs": kwargs}
    if type(value) is priors.Normal:
        mean, precision = as_stated(value)
        return "prior", {"name": name, "arguments": {"mean": mean, "precision": precision}}
    if type(value) in (priors.PC, priors.GammaPrecision, priors.Flat):
        return "prior", {"name": name, "arguments": {field.name: getattr(value, field.name) for field in fields(value)}}
    if type(value) is Parameter:
        names = ("name", "value", "bounds", "default", "start", "size")
        return "parameter", {name: getattr(value, name) for name in names}
    if is_prior(value) and hasattr(value, "dist"):
        known = distribution(str(getattr(value.dist, "name", "")))
        if known is None or type(known) is not type(value.dist) or (known.a, known.b) != (value.dist.a, value.dist.b):
            raise InputError(
                f"the prior {type(value.dist).__name__} is not one of the named distributions of scipy.stats. Use one "
                "of those, or one from sk.priors."
            )
        return "scipy_prior", {"name": value.dist.name, "args": list(value.args), "kwargs": dict(value.kwds)}
    return None


def distribution(name: str) -> rv_continuous | None:
    """The continuous distribution that scipy.stats has under this name, if any."""
    from scipy import stats

    found = vars(stats).get(name)
    return found if isinstance(found, stats.rv_continuous) else None


def _scipy_prior(name: str, args: list[Any], kwargs: dict[str, Any]) -> Distribution:
    if (known := distribution(name)) is None:
        raise Refusal(f"needs the prior scipy.stats.{name:.40}, which is not a distribution in this SciPy.")
    return known(*args, **kwargs)


def _prior(name: str, arguments: dict[str, Any]) -> Prior:
    return {known: getattr(priors, known) for known in priors.__all__}[name](**arguments)


def _built_in(name: str, arguments: dict[str, Any]) -> Remembering:
    if (known := built_in(name)) is None:
        raise Refusal(f"needs {name!r:.40}, which spdekit {spdekit.__version__} does not have. Upgrade spdekit.")
    return known(**arguments)


def user_class(supplied: Mapping[str, type], name: str, args: list[Any], kwargs: dict[str, Any]) -> Remembering:
    if name not in supplied:
        raise Refusal(
            f"uses the class {name:.60}, which is not part of spdekit, and a file holds no code. Define or import the "
            f"class, and call sk.load(path, classes=[{name:.60}])."
        )
    try:
        return supplied[name](*args, **kwargs)
    except Exception as error:
        raise Refusal(
            f"has arguments that {name} does not accept ({type(error).__name__}: {error}). Supply the class as it was."
        ) from error


READERS: dict[str, Callable[..., Any]] = {
    "built_in": _built_in,
    "prior": _prior,
    "scipy_prior": _scipy_prior,
    "parameter": Parameter,
}
