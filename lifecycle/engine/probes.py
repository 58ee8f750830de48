"""A probe: an extra pulse that counts the animals at one moment of the year, and may remove some.

In a season it acts after `N_start` is set, and what it removes counts as `killed`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.engine.variants import with_model
from lifecycle.formula.graph import ONE, ZERO, Expr
from lifecycle.model import symbols
from lifecycle.model.effects import Take
from lifecycle.model.event import Event
from lifecycle.model.resolve import Timing
from lifecycle.model.values import FrozenMap

# No name that a user may declare holds a comma.
_PROBE, REMOVED, _TIME, _CHOSEN = "probe, ", "probe, removed", "probe, time", "probe, chosen"


@attrs.frozen(repr=False)
class _Probe(Event):
    def __attrs_post_init__(self) -> None:
        """It has nothing of a user's to check."""


def with_parameter(batch: Batch, name: str, value: Array) -> tuple[Batch, Expr]:
    """The batch with one more parameter, of shape (1 or stages, 1 or lanes), and its symbol."""
    leaf, first = symbols.parameter(name, len(value)), value[:, 0].tolist()
    cycle = batch.cycle._changed(
        parameters=FrozenMap({**batch.cycle.parameters, name: tuple(first) if len(first) > 1 else first[0]}),
        _values={**batch.cycle._values, leaf: value[:, :1]},
    )
    lanes = max(batch.lanes, value.shape[1])
    return attrs.evolve(batch, cycle=cycle, values={**batch.values, leaf: value}, lanes=lanes), leaf


def count_key(index: int = 0) -> tuple[str, str]:
    """The key of the stage vector that a probe leaves."""
    return "after", f"{_PROBE}{index}"


def probe_before(batch: Batch, events: Sequence[str], chosen: Array | None = None) -> Batch:
    """With a probe just before each event acts, or its window opens. Only a lane's `chosen` one removes animals."""
    amounts = [ZERO] * len(events)
    if chosen is not None:
        batch, choice = with_parameter(batch, _CHOSEN, chosen[None].astype(float))
        batch, removed = with_parameter(batch, REMOVED, np.zeros((batch.stages, 1)))
        amounts = [removed * (choice == index) for index in range(len(events))]
    for index, (event, amount) in enumerate(zip(events, amounts)):
        timing = batch.model.timings.get(event)
        batch = _probed(batch, index, event, timing and Timing(timing.season, timing.opens, None), amount)
    return batch


def probe_during(batch: Batch, season: str, times: Array, *, removes: bool = False, last: bool = False) -> Batch:
    """With a probe at each lane's time. It comes before whatever else happens at that instant, or `last`."""
    batch, time = with_parameter(batch, _TIME, np.asarray(times, dtype=float)[None])
    batch, amount = with_parameter(batch, REMOVED, np.zeros((batch.stages, 1))) if removes else (batch, ZERO)
    others = batch.model.during(season)
    return _probed(batch, 0, others[0] if others and not last else None, Timing(season, time, None), amount)


def removing(probed: Batch, animals: Array) -> Batch:
    """The probe takes these animals, shape (stages, lanes), or as many as there are."""
    return with_parameter(probed, REMOVED, animals)[0]


def through_season(batch: Batch, start: Array, season: str, times: Array, *, last: bool = False) -> Array:
    """The stage vector at `times` in a season of the year that begins at `start`: shape (stages, times).

    `batch` has one lane. A pulse at one of the times has not yet acted, unless the count is made `last`.
    """
    return probe_during(batch, season, times, last=last).evaluate(start, count_key())[0]


def _probed(batch: Batch, index: int, before: str | None, timing: Timing | None, amount: Expr) -> Batch:
    _, name = count_key(index)

    def inserted(items: Mapping[str, Any], probe: Any) -> dict[str, Any]:
        pairs = list(items.items())
        pairs.insert(len(pairs) if before is None else list(items).index(before), (name, probe))
        return dict(pairs)

    events = inserted({e.name: e for e in batch.cycle.events}, _Probe(name, during=timing.season if timing else None))
    model = attrs.evolve(
        batch.model,
        effects={**batch.model.effects, name: Take("fraction" if amount is ZERO else "quota", amount, ONE, ONE)},
        timings=inserted(batch.model.timings, timing) if timing else batch.model.timings,
    )
    return with_model(batch, model, events=tuple(events.values()))
