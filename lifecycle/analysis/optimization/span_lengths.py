"""How often to harvest. The years of a span are a whole number, so each length is solved in turn."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import attrs
import numpy as np

from lifecycle import limits, progress
from lifecycle.analysis.optimization.controls import Controls
from lifecycle.analysis.optimization.results import ConstantOptimum, OptimizeResult, control_fields
from lifecycle.analysis.result import Rows
from lifecycle.errors import ComputationError, UnboundedError, shown

_COLUMNS = ("value", "best")


def best_length(controls: Controls, solve: Callable[[Controls], OptimizeResult]) -> OptimizeResult:
    """The best of `solve`, for each value of the controls that are whole numbers. Of equals, the shortest wins."""
    names = np.array(controls.names)[controls.whole].tolist()
    ranges = [
        range(int(low), int(high) + 1) for low, high in zip(controls.low[controls.whole], controls.high[controls.whole])
    ]
    count = math.prod(map(len, ranges))
    limits.at_most("lengths of the span", count, limits.SPAN, "Narrow the bounds of the controls that count years.")
    controls.sample(64)  # refuses bounds within which the model allows nothing
    found: dict[tuple[int, ...], OptimizeResult] = {}
    failed: dict[tuple[int, ...], ComputationError] = {}
    with progress.task("Trying each length", count) as done:
        for length in product(*ranges):
            held = controls.holding(length)
            try:
                if held.allowed(held.spread(64)).any():
                    found[length] = solve(held)
            except ComputationError as error:
                failed[length] = error
            done(1)
    unbounded = [length for length, why in failed.items() if isinstance(why, UnboundedError)]
    if unbounded or not found:
        length = (unbounded or list(failed))[0]
        place = ", ".join(f"{name} = {years}" for name, years in zip(names, length))
        raise ComputationError(
            f"{'' if found else 'no length of the span has an answer. '}With {place}, {failed[length]}"
        )
    scores = {length: r.value * (1 if r.sense == "maximize" else -1) for length, r in found.items()}
    top = max(scores.values())
    best = next(length for length, score in scores.items() if score >= top - 1e-7 * abs(top))
    labels = np.array(controls.labels(_COLUMNS))[controls.whole].tolist()
    records = [
        {**dict(zip(labels, length)), **_outcome(found.get(length), failed.get(length)), "best": length == best}
        for length in sorted({*found, *failed})
    ]
    notes = [
        f"{shown(name)} is at the longest that was tried, and longer may do better still. Raise its upper bound."
        for name, years, tried in zip(names, best, ranges)
        if years == tried[-1]
    ]
    result = attrs.evolve(found[best], lengths=Rows.of(records), notes=[*found[best].notes, *notes])
    if isinstance(result, ConstantOptimum):
        return attrs.evolve(result, **control_fields(controls, np.array(list(result.controls.values()))))
    return result


def _outcome(result: Any, failure: ComputationError | None) -> dict[str, Any]:
    if result is None:
        return {"value": None, "yield": None, "status": str(failure).partition(". ")[0]}
    status = "the solver did not converge" if result.optimum == "unconfirmed" else "ok"
    return {"value": result.value, "yield": result.yield_, "status": status}
