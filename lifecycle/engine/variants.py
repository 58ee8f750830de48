"""The same batch with some events' effects changed."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import attrs

from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.engine.seasons.schedule import schedules
from lifecycle.formula.graph import ONE, ZERO, const, matmul
from lifecycle.model import symbols
from lifecycle.model.effects import Change, Effect, Flow, Hazard, Take
from lifecycle.model.resolve import Model, Timing


def with_model(batch: Batch, model: Model, **fields: Any) -> Batch:
    """With another model, and other `fields` of the cycle. A new model has no compiled forms yet, so keep it."""
    moved = model.timings is not batch.model.timings
    sequences = schedules(model, batch.values, batch.lanes) if moved else batch.schedules
    return attrs.evolve(batch, cycle=batch.cycle._changed(_model=model, **fields), schedules=sequences)


def with_effects(batch: Batch, effects: Mapping[str, Effect], kept_as: Hashable = None) -> Batch:
    """A variant that is `kept_as` some name is made, and compiled, only once for a model."""

    def build() -> Model:
        return attrs.evolve(batch.model, effects={**batch.model.effects, **effects})

    return with_model(batch, build() if kept_as is None else batch.model.cached(kept_as, build))


def with_window(batch: Batch, events: Iterable[str], opens: float, closes: float) -> Batch:
    """These events, which are during a season, act between other times."""
    timings = batch.model.timings
    moved = {name: Timing(timings[name].season, const(opens), const(closes)) for name in events}
    return with_model(batch, attrs.evolve(batch.model, timings={**timings, **moved}))


def as_pulses(batch: Batch, events: Sequence[str]) -> Batch:
    """The windows of these events shrink to their openings."""
    model = batch.model
    timings = {**model.timings, **{name: attrs.evolve(model.timings[name], closes=None) for name in events}}
    return with_model(batch, model.cached(("pulses", *events), lambda: attrs.evolve(model, timings=timings)))


def without_births(batch: Batch, survivals: Mapping[str, Array | None]) -> Batch:
    """Each of these events acts as its survival matrix, or not at all if it has none."""
    state = symbols.state(batch.stages)

    def effect(name: str, survival: Array | None) -> Effect:
        if survival is not None:
            return Change(matmul(survival, state))
        return Flow() if isinstance(batch.model.effects[name], Flow) else Change(state)

    return with_effects(batch, {name: effect(name, survival) for name, survival in survivals.items()})


def without_demography(batch: Batch) -> Batch:
    """With the environment's noise alone, so that fractions of an animal live on."""
    changed: dict[str, Effect] = {}
    for name, effect in batch.model.effects.items():
        if isinstance(effect, Change) and effect.counted:
            changed[name] = attrs.evolve(effect, counted=None)
        elif isinstance(effect, Hazard | Take) and effect.demographic:
            changed[name] = attrs.evolve(effect, demographic=False)
    return with_effects(batch, changed, "without demography") if changed else batch


def unharvested(batch: Batch, harvests: Iterable[str] | None = None) -> Batch:
    """These harvests (by default all) take nothing."""
    names = tuple(batch.model.harvests if harvests is None else harvests)
    return with_effects(batch, dict.fromkeys(names, Take("effort", ZERO, ONE, ONE)), ("unharvested", names))
