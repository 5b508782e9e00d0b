"""Write the convex quadratics in a linear form as sums of squares, so that tangents can make them exact."""

import numpy as np

from pyomo_acp.problem.linear import Form
from pyomo_acp.relaxation.columns import Columns, Relation

_MOST_VARIABLES = 500  # of one dense block
_ROUNDING = 1e-13  # of the largest eigenvalue


def _blocks(factors: dict[int, tuple[int, int]]) -> list[list[int]]:
    """The terms, in groups that share no factor with each other."""
    leaders: dict[int, int] = {}

    def leader(factor: int) -> int:
        while leaders.setdefault(factor, factor) != factor:
            leaders[factor] = leaders[leaders[factor]]
            factor = leaders[factor]
        return factor

    for a, b in factors.values():
        leaders[leader(a)] = leader(b)
    blocks: dict[int, list[int]] = {}
    for column, (a, _) in factors.items():
        blocks.setdefault(leader(a), []).append(column)
    return list(blocks.values())


def with_sums_of_squares(form: Form, columns: Columns) -> Form:
    """The form, with each block of products that is definite or semidefinite written by its eigenvectors."""
    factors = {}
    for column in form:
        term = columns.terms.get(column)
        if term and term.relation is Relation.PRODUCT:
            factors[column] = term.a, term.b
        elif term and term.relation is Relation.POWER and term.p == 2 and term.b == columns.one:
            factors[column] = term.a, term.a
    squared = {a for a, b in factors.values() if a == b}
    if not squared or len(squared) == len(factors):
        return form
    rewritten = dict(form)
    for block in _blocks(factors):
        bases = sorted({factor for column in block for factor in factors[column]})
        if not (1 < len(bases) <= _MOST_VARIABLES and squared.issuperset(bases)):
            continue
        matrix = np.zeros((len(bases), len(bases)))
        first, second = np.searchsorted(bases, np.array([factors[column] for column in block]).T)
        matrix[first, second] = [form[column] for column in block]
        if not np.isfinite(matrix).all():
            continue
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        is_kept = np.abs(values) > _ROUNDING * np.abs(values).max()
        if values[is_kept].min() * values[is_kept].max() < 0:
            continue
        for column in block:
            del rewritten[column]
        for value, vector in zip(values[is_kept].tolist(), vectors.T[is_kept].tolist(), strict=True):
            axis = columns.of_form({base: each for base, each in zip(bases, vector, strict=True) if each})
            square = columns.term(Relation.POWER, axis, columns.one, 2.0, columns.terms[block[0]].node)
            rewritten[square] = rewritten.get(square, 0.0) + value
    return rewritten
