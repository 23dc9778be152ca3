"""Short text for reprs, and HTML for notebooks. Names come from users' files, so all text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 60


def brief(value: Any) -> str:
    """A hyperparameter's value or prior on one line, with no address and no long array."""
    if hasattr(getattr(value, "dist", None), "name"):
        given = [*map(brief, value.args), *(f"{name}={brief(v)}" for name, v in value.kwds.items())]
        return f"scipy.stats.{value.dist.name}({', '.join(given)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {brief(v)}" for name, v in value.items()) + "}"
    if isinstance(value, np.ndarray):
        text = np.array2string(value, separator=", ", threshold=9, edgeitems=2, formatter={"all": "{:.4g}".format})
        return " ".join(text.split())
    return f"{value:.7g}" if isinstance(value, float | np.number) else repr(value)


def facts(title: str, rows: Iterable[tuple[str, object]]) -> str:
    """A titled HTML table of names and values."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    body = "".join(f"<tr>{cell('th', escape(name))}{cell('td', escape(str(value)))}</tr>" for name, value in rows)
    return _box(f"<strong>{escape(title)}</strong><table>{body}</table>")


def page(blocks: Iterable[str | pd.DataFrame]) -> str:
    """Lines of text and DataFrames, one under another, as HTML."""
    return _box("".join(map(_block, blocks)))


def _block(block: str | pd.DataFrame) -> str:
    if isinstance(block, str):
        return f"<div>{escape(block)}</div>" if block else "<br>"
    return block.to_html(escape=True, float_format="{:.4g}".format, max_rows=MOST_ROWS, border=0)


def _box(content: str) -> str:
    # The classes stop a notebook from typesetting whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
