"""From formulas, tables and stacks to the rows of one sparse design matrix.

`formula` splits a formula into terms, whose `expressions` are checked by `grammar`. `fixed` and `random` build the
columns of each kind of term for a `table`, and `design` puts them together.
"""
