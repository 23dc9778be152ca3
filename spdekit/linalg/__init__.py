"""Sparse symmetric matrices: patterns, Cholesky factors and selected inverses."""

from spdekit.linalg.pattern import Pattern
from spdekit.linalg.precision import qinv, qlogdet, qsample, qsolve
from spdekit.linalg.solver import Analysis, Factor, analyse
from spdekit.linalg.threads import blas_threads

__all__ = ["Analysis", "Factor", "Pattern", "analyse", "blas_threads", "qinv", "qlogdet", "qsample", "qsolve"]
