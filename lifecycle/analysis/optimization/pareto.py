"""`pareto`: the trade-off between yield and population, and what the spec's own policy wastes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lifecycle import limits, progress
from lifecycle.analysis.dynamics.sanity import check_defined
from lifecycle.analysis.harvest.playback import Playback, playback_start
from lifecycle.analysis.optimization.controls import ControlOption, Controls
from lifecycle.analysis.optimization.equilibrium_optimum import equilibrium_fields, played_back
from lifecycle.analysis.optimization.equilibrium_search import Candidates, EquilibriumSearch
from lifecycle.analysis.optimization.problem import Objective, Problem
from lifecycle.analysis.optimization.results import bound_notes, general_notes
from lifecycle.analysis.optimization.scaled_problem import ScaledProblem
from lifecycle.analysis.options.season_times import date_of
from lifecycle.analysis.result import CycleResult, Rows, about
from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.errors import located
from lifecycle.model.cycle import Cycle
from lifecycle.model.requirements import RADIUS, GoalReader

_SAME = 1e-6  # a smaller share of the largest yield or population is no difference
_COLUMNS = ("population", "yield", "agrees")
_YIELD = 0  # its row in the problem


@attrs.frozen(kw_only=True, eq=False)
class OwnPolicy:
    """The spec's policy. It could yield `wasted_yield` more with no smaller population, under `more_yield`, or
    leave `wasted_population` more with no less yield, under `more_population`. Either is None if none can."""

    controls: Mapping[str, float]
    yield_: float
    population: float
    on_front: bool
    wasted_yield: float | None
    wasted_population: float | None
    more_yield: Mapping[str, float] | None
    more_population: Mapping[str, float] | None
    _playbacks: tuple[Playback, ...]  # of those two


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Front(CycleResult):
    """`rows` run from the largest yield to the largest value of the formula `population`.

    Each `agrees` if following it from `initial` gives what it promises. `playback` is that of the largest yield.
    """

    controls: tuple[str, ...]
    population: str
    optimum: str
    own: OwnPolicy
    playback: Playback
    rows: Rows
    _others: Array  # the population and yield of the policies that were sampled, by their first control
    _chosen: Controls
    _counts: bool  # whether `population` is the cycle's own


def pareto(
    cycle: Cycle,
    *,
    control: ControlOption | None = None,
    population: str = "N",
    require: Sequence[str] | str | None = None,
    points: int = 21,
    census: str | None = None,
) -> Front:
    """The policies whose yield cannot rise unless the population falls (Kokko 2001, Fig. 1).

    Each is the most yield at equilibrium with `population`, a formula, at or above one of `points` levels. The
    levels run from the population at the largest yield to the largest that any policy leaves. `control` and
    `require` are as in `optimize`. Each point is a local optimum. If the cycle has its own `population`, that takes
    the place of N.
    """
    batch = Batch.of(cycle, census=census)
    points = limits.count("points", points, limits.FRONT_POINTS, 2)
    check_defined(batch)
    controls = Controls.of(batch, control)
    problem = Problem.of(controls, Objective("yield", 1), require, metrics=[RADIUS])
    if (counts := population == "N") and cycle.population is not None:
        population = cycle.population if isinstance(cycle.population, str) else "equilibrium"
    with located("population"):
        row, problem = problem.size, problem.with_quantity(GoalReader(cycle, [RADIUS]).number(population))
    trade = _TradeOff(EquilibriumSearch(problem), row)
    front = trade.front(points)
    start = playback_start(batch)
    own, policies = trade.place(front, start), [front[[lane]] for lane in range(len(front))]
    with progress.task("Playing back", len(front)) as done:
        playbacks: list[Playback] = []
        for point in policies:
            playbacks.append(played_back(controls, point, start, noise=not playbacks))
            done(1)
    optimum = "local" if front.converged.all() else "unconfirmed"
    samples = trade.search.samples
    return Front(
        **about(batch),
        controls=controls.names,
        population=population,
        optimum=optimum,
        own=own,
        playback=playbacks[0],
        rows=Rows.of(
            [_record(controls, point, row) | {"agrees": run.agrees} for point, run in zip(policies, playbacks)]
        ),
        others=samples.rows[[row, _YIELD]][:, np.argsort(samples.settings[0])],
        chosen=controls,
        counts=counts,
        notes=[*general_notes(controls, "local"), *_notes(controls, front, own)],
    )


class _TradeOff:
    def __init__(self, search: EquilibriumSearch, population: int) -> None:
        search.check_sustainable()
        self.search, self._population = search, population
        samples, needs = search.samples.rows, search.problem.constraints
        self._scaled = {row: ScaledProblem.of(row, 1, needs, samples) for row in (_YIELD, population)}
        self._sizes = {row: 1 / scaled.weights[row] for row, scaled in self._scaled.items()}

    def front(self, points: int) -> Candidates:
        ends = []
        for row, scaled in self._scaled.items():
            ends.append(self.search.best_from(scaled, self.search.starts(scaled, 4))[0])
            self.search.check(scaled, ends[-1])
            self._sizes[row] = abs(ends[-1].rows[row, 0]) or self._sizes[row]
        found = Candidates.join(ends)
        levels = np.linspace(found.rows[self._population, 0], found.rows[self._population, 1], points)
        if levels[-1] - levels[0] <= _SAME * self._sizes[self._population]:
            return ends[0]
        with progress.task("Tracing the front", points) as done:
            for level in levels[1:]:
                found = Candidates.join([found, self._most(_YIELD, level, found)])
                done(1)
        found = found[[0, *range(2, len(found))]]
        return self._undominated(found[np.flatnonzero(self._scaled[_YIELD].shortfall(found.rows) == 0)])

    def place(self, front: Candidates, start: Array) -> OwnPolicy:
        controls, rows = self.search.controls, (_YIELD, self._population)
        own = self.search.evaluate(controls.own)
        values = dict(zip(rows, np.nan_to_num(own.rows[rows, 0]).tolist()))
        waste: list[float | None] = []
        playbacks: list[Playback] = []
        better: list[dict[str, float] | None] = []
        for row, other in (rows, rows[::-1]):
            best = self._most(row, values[other], front)
            gain = best.rows[row, 0] - values[row]
            reached = (
                self._scaled_at(row, values[other]).shortfall(best.rows)[0] == 0 and gain > -_SAME * self._sizes[row]
            )
            wasteful = reached and gain > _SAME * self._sizes[row]
            waste.append(float(gain) if wasteful else 0.0 if reached else None)
            better.append(dict(zip(controls.names, best.settings[:, 0].tolist())) if wasteful else None)
            playbacks += [played_back(controls, best, start)] if wasteful else []
        return OwnPolicy(
            controls=dict(zip(controls.names, controls.own[:, 0].tolist())),
            yield_=values[_YIELD],
            population=values[self._population],
            on_front=waste == [0, 0],
            wasted_yield=waste[0],
            wasted_population=waste[1],
            more_yield=better[0],
            more_population=better[1],
            playbacks=tuple(playbacks),
        )

    def _scaled_at(self, row: int, level: float) -> ScaledProblem:
        other = self._population if row == _YIELD else _YIELD
        return self._scaled[row].at_least(other, level, self._sizes[other])

    def _most(self, row: int, level: float, known: Candidates) -> Candidates:
        """The most of one quantity with the other at `level`, from the best known policy and from the latest."""
        scaled, pool = self._scaled_at(row, level), Candidates.join([known, self.search.samples])
        starts = pool[np.unique([scaled.ranking(pool.rows)[0], len(known) - 1])]
        return self.search.best_from(scaled, attrs.evolve(starts, converged=np.zeros(len(starts), dtype=bool)))[0]

    def _undominated(self, found: Candidates) -> Candidates:
        """Where the front has a gap, several levels give the same policy."""
        kept: list[int] = []
        for lane in np.argsort(-found.rows[self._population], kind="stable"):
            gains = found.rows[:, lane] - (found.rows[:, kept[-1]] if kept else -np.inf)
            if gains[_YIELD] > 1e-9 * self._sizes[_YIELD]:
                if kept and gains[self._population] > -1e-9 * self._sizes[self._population]:
                    kept.pop()
                kept.append(lane)
        return found[kept[::-1]]


def _record(controls: Controls, policy: Candidates, row: int) -> dict[str, Any]:
    record: dict[str, Any] = {"population": float(policy.rows[row, 0]), "yield": float(policy.rows[_YIELD, 0])}
    for name, label, value in zip(controls.names, controls.labels(_COLUMNS), policy.settings[:, 0].tolist()):
        record[label] = value
        if date := date_of(controls.base.cycle, name, value):
            record[f"date[{name}]"] = date
    status = "ok" if policy.converged[0] else "the solver did not converge"
    return {**record, "stability": equilibrium_fields(controls, policy)["stability"], "status": status}


def _notes(controls: Controls, front: Candidates, own: OwnPolicy) -> Iterator[str]:
    yield from bound_notes(controls, front.settings)
    if not front.converged.all():
        yield "At some points the solver did not converge, so the front may lie higher there. Their status says which."
    if own.wasted_yield is None or own.wasted_population is None:
        yield "The spec's own policy is outside the bounds or misses a requirement, so it may lie beyond the front."
