"""A transition's matrix, and the fates of single animals under it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lifecycle.arrays import Array
from lifecycle.errors import InputError, located, shown
from lifecycle.formula import graph as g
from lifecycle.formula.graph import Expr
from lifecycle.model.effects import CountSampler
from lifecycle.model.rules import NOT_NEGATIVE, Bounds
from lifecycle.model.scope import Scope, per_head
from lifecycle.model.values import check_length

_FATES = Bounds(
    0,
    1 + 1e-9,
    "so it holds births, and cannot have demographic noise. Keep only survival and growth in the matrix, "
    "and add a birth `rate`",
)


@attrs.frozen(eq=False)
class ProjectionMatrix:
    """The plain `numbers` stay one matrix, for BLAS. Each of the `formulas`, by (to, from), adds its own term."""

    numbers: Array
    formulas: Mapping[tuple[int, int], Expr]

    @classmethod
    def of(cls, rows: Any, now: Scope, name: str = "matrix") -> "ProjectionMatrix":
        if not isinstance(rows, tuple) or not all(isinstance(row, tuple) for row in rows):
            raise InputError(f"{name} is {shown(rows)}, but must be a list of rows, such as [[0, 1.5], [0.5, 0.8]].")
        with located(name):
            check_length(rows, now.stages)
        numbers, formulas = np.zeros((len(rows), len(rows))), {}
        for to, row in enumerate(rows):
            with located(f"{name} row {to + 1}"):
                check_length(row, now.stages)
            for source, raw in enumerate(row):
                if type(raw) in (int, float) and 0 <= raw < 1e308:
                    numbers[to, source] = raw
                else:
                    formulas[to, source] = _formula(raw, f"{name} row {to + 1}, column {source + 1}", now)
        return cls(numbers, formulas)

    def __matmul__(self, n: Expr) -> Expr:
        terms = [g.ZERO] * n.size
        for (to, source), entry in self.formulas.items():
            terms[to] += per_head(n[source], entry)
        return g.matmul(self.numbers, n) + g.stack(terms)

    def column(self, source: int) -> dict[int, Expr]:
        """The entries that are not zero, by the stage reached."""
        plain = {int(to): g.const(self.numbers[to, source]) for to in np.flatnonzero(self.numbers[:, source])}
        return plain | {to: entry for (to, column), entry in self.formulas.items() if column == source}


def _formula(raw: Any, place: str, now: Scope) -> Expr:
    with located(place):
        entry = now.entry(raw)
    if entry.size > 1:
        raise InputError(f"{place} is {shown(raw)}, a value for each stage, but must be one number.")
    now.require(entry, place, NOT_NEGATIVE)
    return entry


def fates(options: Sequence[tuple[Expr, ProjectionMatrix]], now: Scope) -> Callable[[CountSampler], Expr]:
    """Each stage's animals are shared multinomially among its column's stages and death.

    Each option is a matrix, with a graph that is 1 in the years in which it acts.
    """
    n, columns = now.n, []
    for source, stage in enumerate(now.stages):
        chances: dict[int, Expr] = {}
        for picked, matrix in options:
            column = matrix.column(source)
            now.require(g.add_up(column.values()), f"the sum of the column {shown(stage)}", _FATES)
            chances |= {to: chances.get(to, g.ZERO) + picked * entry for to, entry in column.items()}
        columns.append(list(chances.items()))

    def counted(sampler: CountSampler) -> Expr:
        left, unspent, reached = sampler.whole(n), g.ONE, g.fill(g.ZERO, n.size)
        for rank in range(max(map(len, columns))):  # every stage's first fate at once, then every second
            targets, entries = zip(*(column[rank] if rank < len(column) else (0, g.ZERO) for column in columns))
            chance = g.stack(entries)
            moved = sampler.binomial(left, g.ratio(chance, unspent))
            reached += g.matmul(np.eye(n.size)[:, targets], moved)
            left, unspent = left - moved, g.maximum(unspent - chance, 0)
        return reached

    return counted
