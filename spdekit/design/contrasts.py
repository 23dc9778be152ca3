"""The ``C()`` of formulas, which makes a factor of a value and codes it by contrasts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import C

from spdekit.latent.supports.labels import match


def as_factor(*args: Any, **options: Any) -> FactorValues[Any]:
    """Formulaic's ``C()``, without its warning about values that are not among the levels.

    Formulaic codes such a value as a row of zeros, and warns. `FixedTerms` either reports that row as a fault or has
    put a stand-in there whose result it discards, so the warning would only mislead. A warning cannot be silenced for
    one thread alone, so formulaic is given only the other rows, and the zeros are filled in here.
    """
    factor = C(*args, **options)
    encode: Any = factor.__formulaic_metadata__.encoder

    def encode_known(values: Any, *, encoder_state: dict[str, Any], **settings: Any) -> FactorValues[Any]:
        column = pd.Series(values.__wrapped__ if isinstance(values, FactorValues) else values)
        levels = encoder_state.get("categories") if options.get("levels") is None else options["levels"]
        unknown = set() if levels is None else set(pd.unique(column)).difference(levels)
        if not unknown:
            return encode(values, encoder_state=encoder_state, **settings)
        # Formulaic tells the value 1 from the level "1", but the rest of the design does not.
        labels = pd.Index(levels)
        codes = match(labels, column)
        known = codes >= 0
        coded = encode(pd.Series(labels[codes[known]], dtype=object), encoder_state=encoder_state, **settings)
        matrix = np.zeros((len(column), coded.shape[1]))
        matrix[known] = coded.__wrapped__
        return FactorValues(matrix, metadata=coded.__formulaic_metadata__)

    return FactorValues(factor, encoder=encode_known)
