"""Tables of arrows between stages, such as { "young -> adult" = 0.3 }, as `moves` and `flows` have them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifecycle.errors import InputError, located, shown, unknown
from lifecycle.formula import graph as g
from lifecycle.formula.graph import Expr
from lifecycle.formula.parser import canonical
from lifecycle.model import symbols
from lifecycle.model.projection import ProjectionMatrix
from lifecycle.model.rules import Bounds
from lifecycle.model.scope import Scope

Arrow = tuple[int, int]  # the stage left, and the stage reached

_ARROW = re.compile(r"[-=–—−]{1,3} ?>|[→⟶⇒➔➜]")
_ROUNDING = 1e-12
_LEAVING = Bounds(-np.inf, 1 + _ROUNDING, "but no more than all of a stage can move. Lower them to a sum of 1 or less")


def read_arrows(table: Any, key: str, now: Scope, bounds: Bounds) -> dict[Arrow, Expr]:
    """Each arrow's value. Of a value by stage, that is the entry of the stage left."""
    values: dict[Arrow, Expr] = {}
    for text, raw in table.items():
        with located(place := f"{key} {shown(text)}"):
            arrow = _ends(text, now.stages)
            if arrow in values:
                raise InputError("this arrow is given twice. Add its values together.")
            if isinstance(raw, tuple | Mapping):
                raise InputError(f"it is {shown(raw)}, but must be one number or formula.")
            values[arrow] = now.entry(raw)[arrow[0]]
        now.require(values[arrow], place, bounds)
    return values


def _spelling(name: str) -> str:
    return " ".join(canonical(name).split())


def _ends(text: Any, stages: Sequence[str]) -> Arrow:
    """A stage's own name may hold an arrow, so each is tried as the one that divides the two."""
    places = {_spelling(stage): index for index, stage in enumerate(stages)}
    plain = _spelling(text) if isinstance(text, str) else ""
    splits = [
        [side.strip().strip("`") for side in (plain[: arrow.start()], plain[arrow.end() :])]
        for arrow in _ARROW.finditer(plain)
    ]
    for source, target in splits:
        if source in places and target in places:
            if source == target:
                raise InputError("it leads back to its own stage, where animals stay anyway. Remove it.")
            return places[source], places[target]
    if len(splits) != 1 or not all(splits[0]) or "<" in splits[0][0][-1:]:
        example = " -> ".join([*stages, "OTHER"][:2])
        raise InputError(f"it must be one arrow, from the stage left to the stage reached, as in {shown(example)}.")
    raise unknown("stage", next(name for name in splits[0] if name not in places), stages)


def moving(shares: Mapping[Arrow, Expr], now: Scope) -> ProjectionMatrix:
    """The matrix that moves these shares and leaves the rest.

    Shares that depend on the population or on noise cannot be checked beforehand. One below 0 moves nothing, and
    those that sum above 1 are scaled down together, so that animals are never made or lost.
    """
    entries = {(stage, stage): g.ONE for stage in range(now.n.size)}
    for source in dict.fromkeys(source for source, _ in shares):
        leaving = {to: share for (start, to), share in shares.items() if start == source}
        fixed = _sum([share for share in leaving.values() if symbols.is_constant(share)])
        now.require(fixed, f"moves: the sum of the shares that leave {shown(now.stages[source])}", _LEAVING)
        leaving = {to: s if symbols.is_constant(s) else g.maximum(s, 0) for to, s in leaving.items()}
        total = _sum(list(leaving.values()))
        scale = g.ONE if symbols.is_constant(total) else g.maximum(1, total)
        entries |= {(to, source): share / scale for to, share in leaving.items()}
        entries[source, source] = 1 - total if total is fixed and len(leaving) == 1 else g.maximum(1 - total, 0)
    numbers = np.zeros((now.n.size, now.n.size))
    for place, entry in entries.items():
        numbers[place] = entry.data if entry.op == "const" else 0
    return ProjectionMatrix(numbers, {place: entry for place, entry in entries.items() if entry.op != "const"})


def _sum(shares: Sequence[Expr]) -> Expr:
    """Numbers that sum to 1 but for rounding leave their stage quite empty."""
    plain = math.fsum(share.data for share in shares if share.op == "const")
    return g.add_up([*(share for share in shares if share.op != "const"), 1.0 if abs(plain - 1) < _ROUNDING else plain])
