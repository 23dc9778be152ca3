"""Sparse symmetric matrices: patterns, Cholesky factors, and selected inverses (Q⁻¹ on the pattern of Q only).

`solver` is the interface. The native solver analyses a pattern once, through `ordering`, `elimination`, `supernodes`
and `schedule`, and then computes with `cholesky`, `substitution` and `inverse`.
"""

from spdekit.linalg.pattern import Pattern
from spdekit.linalg.precision import qinv, qlogdet, qsample, qsolve
from spdekit.linalg.solver import Analysis, Factor, analyse
from spdekit.linalg.threads import blas_threads

__all__ = ["Analysis", "Factor", "Pattern", "analyse", "blas_threads", "qinv", "qlogdet", "qsample", "qsolve"]
