"""Groups of stages that can be absent, such as a species or a site, and the rates at which they would invade."""

import numpy as np

from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.engine.variants import unharvested
from lifecycle.model.effects import Take
from lifecycle.solvers.low_density import LEAST_SLOPE
from lifecycle.solvers.memory import remembered
from lifecycle.solvers.perron import chained
from lifecycle.solvers.stability import multipliers

_SCALES = 10.0 ** np.arange(-3, 13, 3)  # crowding or rarity can empty a stage at some sizes, but not at all
_SAMPLE = 3  # lanes


@remembered
def stage_groups(batch: Batch) -> list[Array]:
    """Masks of stages. Nothing refills an empty group, except perhaps an earlier one, as a source does a sink.

    A stage that only receives, or that animals join from outside, is in no group. There are none if the only way for a
    stage to be absent is for all to be, as with one species in one place.
    """
    if batch.stages == 1:
        return []
    graph, groups = _StageGraph(batch), []
    left, present = np.ones(batch.stages, dtype=bool), np.zeros(batch.stages, dtype=bool)
    while left.any():
        empty = left & ~graph.filled(present[:, None])[:, 0]
        if not empty.any():
            if not present.any():
                break
            present[:] = False  # what is left can be absent only without the groups found so far
            continue
        while True:  # shrink it to a least set that stays empty
            seeded = (present | left & ~empty)[:, None] | np.eye(batch.stages, dtype=bool)[:, empty]
            smaller = empty[:, None] & ~graph.filled(seeded)
            sizes = np.count_nonzero(smaller, axis=0)
            if not sizes.any():
                break
            empty = smaller[:, np.where(sizes > 0, sizes, batch.stages).argmin()]
        if graph.fed((present | left)[:, None])[empty].any():
            groups.append(empty)
            present |= empty
        left &= ~empty
    return groups if len(groups) > 1 or graph.fed(np.zeros((batch.stages, 1), dtype=bool)).any() else []


class _StageGraph:
    """Which stages feed which, found by running the year. It may take two, as with the sexes, or predator and prey."""

    def __init__(self, batch: Batch) -> None:
        sample = batch.some(_SAMPLE)
        # A quota can empty a stage at nearly every size, and so hide what feeds it.
        quotas = any(isinstance(e, Take) and e.rule == "quota" for e in batch.model.effects.values())
        self._batch = unharvested(sample).within(batch) if quotas else sample
        self._paths = chained(self.fed(np.eye(batch.stages, dtype=bool)))

    def fed(self, present: Array) -> Array:
        """The stages that hold animals a step after those `present`, in some lane and at some size."""
        batch = self._batch
        states = (present[batch.model.lags.stage_of, :, None] * _SCALES).reshape(batch.size, -1)
        following = batch.repeated(states.shape[1])(np.tile(states, batch.lanes))[: batch.stages]
        return np.asarray((following > 0).reshape(batch.stages, batch.lanes, -1, len(_SCALES)).any(axis=(1, 3)))

    def filled(self, present: Array) -> Array:
        """Those `present`, and all that they lead to."""
        while True:
            present = self._paths @ present
            if present.all() or not (new := self.fed(present) & ~present).any():
                return present
            present = present | new


def invasion_rates(jacobians: Array, states: Array) -> Array:
    """The growth per step of a trace of whatever each state lacks, or 0 if it lacks nothing."""
    absent, rates = (states == 0).T, np.zeros(states.shape[1])
    some = np.flatnonzero(absent.any(axis=1))
    block = np.where(absent[some, :, None] & absent[some, None, :], jacobians[some], 0.0)
    rates[some] = np.abs(multipliers(block)[:, 0])
    return rates


def absent_groups(batch: Batch, state: Array) -> list[tuple[Array, float]]:
    """The groups that one state lacks, each with its growth per step when rare."""
    if state.all() or not (groups := stage_groups(batch)):
        return []
    jacobian, absent = batch.jacobian(state)[1], []
    for group in groups:
        if not state[entries := group[batch.model.lags.stage_of]].any():
            rate = invasion_rates(jacobian, 1.0 - entries[:, None])[0]
            absent.append((group, float(rate * (rate > LEAST_SLOPE))))
    return absent
