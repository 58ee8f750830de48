"""`policy`: the best controls for each state, by stochastic dynamic programming."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import attrs
import numpy as np

from lifecycle import limits, progress
from lifecycle.analysis.dynamics.sanity import check_defined
from lifecycle.analysis.optimization.problem import Objective, Problem, checked_discount, discount_weights
from lifecycle.analysis.options.grid import movable_in
from lifecycle.analysis.options.orderings import Move, Orderings
from lifecycle.analysis.options.request import YEARS_UNDER_NOISE, checked_seed, checked_threshold
from lifecycle.analysis.policy.comparison import PolicyComparison
from lifecycle.analysis.policy.grids import Grids
from lifecycle.analysis.policy.notes import policy_notes
from lifecycle.analysis.policy.playback import PolicyRun, PolicySimulator
from lifecycle.analysis.policy.process import PolicyModel
from lifecycle.analysis.policy.ranges import Range, RangeOption, read_controls, read_states
from lifecycle.analysis.policy.solution import Criterion, FinerGrid, GridPolicy
from lifecycle.analysis.policy.table import policy_columns
from lifecycle.analysis.result import CycleResult, Rows, about
from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.engine.noise.copula import Copula
from lifecycle.engine.noise.noisy_year import replicates_differ
from lifecycle.engine.policy_table import PolicyTable
from lifecycle.errors import ComputationError, InputError, listed, located, shown
from lifecycle.model.cycle import Cycle
from lifecycle.model.dates import Calendar
from lifecycle.solvers.family import calendar_of

_REPLICATES = 500
_ADAPTATIONS = 2


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Policy(CycleResult):
    """`rows` is the table: each of `states`, the best `controls` there, and the expected `yield` and `value`.

    `value` is that from `initial`. For the long-run mean it is `mean_value`, and each row's is relative to `initial`.
    `playback` compares the table with simpler policies on the real model, and `simple_rule` is the simplest of those
    that does nearly as well. The table leaves its grid in the share `off_grid` of years. With `vary`, `rows` has a
    table for each of `orders`, and the other fields are for the cycle's own.
    """

    objective: str
    sense: str
    discount: float
    horizon: int | None
    states: tuple[str, ...]
    controls: tuple[str, ...]
    value: float
    mean_value: float | None
    converged: bool
    grid: Rows
    off_grid: float
    finer: FinerGrid
    years: int
    replicates: int
    seed: int
    threshold: float
    playback: Rows
    simple_rule: Mapping[str, Any] | None
    orders: Rows
    rows: Rows
    _tables: Mapping[tuple[str, ...], PolicyTable]  # by order
    _typical: Array  # the middle of each variable, over the playback
    _borne_out: bool  # whether the playback comes near `value`
    _below_grid: float  # the share of years in which a count is under its range
    _calendars: Mapping[str, Calendar]


def policy(
    cycle: Cycle,
    *,
    control: RangeOption = None,
    state: RangeOption = None,
    maximize: str | None = None,
    minimize: str | None = None,
    price: float | str | None = None,
    cost: float | str | None = None,
    require: Sequence[str] | str | None = None,
    discount: float = 0.0,
    horizon: int | None = None,
    vary: Mapping[str, Any] | str | None = None,
    move: Move = None,
    replicates: int | None = None,
    years: int | None = None,
    seed: int | None = None,
    threshold: float = 0.0,
    census: str | None = None,
) -> Policy:
    """The best `control` for each `state`: Bellman's V(x) = max over u of E[objective + V(x') / (1 + `discount`)].

    The state is what is known as the year starts: the stages, any lags, and each noise that is observed (this year's
    value) or autocorrelated (last year's). It is taken as known exactly. `control` and `state` map names to
    `(low, high)`, `(low, high, count)`, a list of values, or None; what is left out is chosen. Values are interpolated
    multilinearly, and past the grid they are those of its edge.

    The objective and `require` are as in `optimize`, and a requirement holds for the year's expected outcome. With
    neither a `discount` nor a `horizon`, the aim is the long-run mean. Of equally good controls, the gentlest wins.
    Uncertain parameters are averaged over. `vary="order"` solves each order, with only the events `move` moving.

    The table is played back for `years` (100) in `replicates` (500), in which a total at or below `threshold` is lost.
    """
    horizon = None if horizon is None else limits.count("horizon", horizon, limits.PLAN_YEARS)
    criterion = Criterion(checked_discount(discount), horizon)
    check_defined(batch := Batch.of(cycle, census=census))
    for fault in Copula.of(batch).faults.values():
        raise InputError(fault)
    others = _other_orders(cycle, vary, move)
    objective = Objective.of(maximize, minimize, price, cost)
    run = _weights(criterion, years), _replicates(cycle, replicates), checked_seed(seed), checked_threshold(threshold)
    limits.at_most("years over all replicates", len(run[0]) * run[1], limits.POLICY_YEARS, "Ask for fewer.")
    solved: list[tuple[GridPolicy, PolicySimulator, PolicyRun]] = []
    with progress.task("Solving each order", 1 + len(others)) if others else nullcontext(lambda _: None) as done:
        for each in (batch, *(Batch.of(cycle.reorder(order), census=census) for order in others)):
            controls, ranges = read_controls(each, control, horizon or 0)
            problem = Problem.of(controls, objective, require)
            solved.append(_solved(problem, state, ranges, criterion, PolicySimulator.of(problem, *run)))
            done(1)
    best, simulator, played = solved[0]
    comparison = PolicyComparison.of(best, simulator, played, np.array([given.listed is not None for given in ranges]))
    harvesting = played.points[:, played.yields.ravel() > 0] if played.yields.any() else played.points
    finer = best.finer(harvesting[:, :: harvesting.shape[1] // 5000 + 1])
    tables = [policy_columns(found, with_order=vary is not None) for found, _, _ in solved]
    states, names = tables[0].states, tables[0].controls
    return Policy(
        **about(batch),
        objective=objective.formula,
        sense=objective.sense,
        discount=criterion.discount,
        horizon=horizon,
        states=states,
        controls=names,
        value=best.value,
        mean_value=best.value if criterion.is_mean else None,
        converged=all(found.solution.converged for found, _, _ in solved),
        grid=comparison.grid(states, names),
        off_grid=comparison.off_grid,
        finer=finer,
        years=len(simulator.weights),
        replicates=simulator.replicates,
        seed=simulator.seed,
        threshold=simulator.threshold,
        playback=Rows.of(comparison.records),
        simple_rule=comparison.simple_rule,
        orders=Rows.of(list(_order_records(solved)) if vary is not None else []),
        rows=_joined([table.columns for table in tables]),
        tables={found.model.base.cycle.order: found.table for found, _, _ in solved},
        typical=np.median(played.points, axis=1),
        borne_out=best.is_borne_out(played),
        below_grid=comparison.below_grid,
        calendars={label: c for label, name in zip(names, best.table.controls) if (c := calendar_of(cycle, name))},
        notes=policy_notes(comparison, finer),
    )


def _solved(
    problem: Problem, state: RangeOption, ranges: list[Range], criterion: Criterion, simulator: PolicySimulator
) -> tuple[GridPolicy, PolicySimulator, PolicyRun]:
    """The policy, on grids that follow where it takes the population, and its playback."""
    if any(constraint.sense == 0 for constraint in problem.constraints):
        raise InputError("require: with controls on a grid, a quantity cannot be held exactly. Use <= or >=.")
    variables, given = read_states(problem, state)
    model = PolicyModel(problem, variables)
    grids: Grids | None = Grids.of(model, [*given, *ranges], simulator, criterion.horizon)
    first = simulator.first_points(variables)
    for _ in range(1 + _ADAPTATIONS):
        if grids is not None:
            found = GridPolicy.of(model, criterion, grids.states, grids.controls, first)
            (run,) = simulator.table(found.table)
            grids = grids.adapted(run, leaks=criterion.is_mean and not found.is_borne_out(run))
    if not found.outcomes.met.any():
        texts = listed(dict.fromkeys(need.text for need in problem.requirements))
        raise ComputationError(f"no control meets {texts} in any state. Relax a requirement, or widen the ranges.")
    return found, simulator, run


def _weights(criterion: Criterion, years: int | None) -> Array:
    """Of the playback's years."""
    if criterion.horizon is not None and years is not None:
        raise InputError("with a horizon, the playback runs for that many years. Leave out years.")
    count = criterion.horizon or limits.count(
        "years", YEARS_UNDER_NOISE if years is None else years, limits.POLICY_YEARS
    )
    if criterion.is_mean:  # over the later half, by when the start is more nearly forgotten
        return (np.arange(count) >= count // 2) / (count - count // 2)
    return discount_weights(criterion.discount, count)


def _replicates(cycle: Cycle, replicates: int | None) -> int:
    count = limits.count("replicates", _REPLICATES if replicates is None else replicates, limits.POLICY_YEARS)
    return count if replicates_differ(cycle) else 1


def _other_orders(cycle: Cycle, vary: Any, move: Move) -> list[tuple[str, ...]]:
    cycle = movable_in(cycle, vary, move)
    if vary is None:
        return []
    wanted = {vary: "all"} if isinstance(vary, str) else vary
    if not isinstance(wanted, Mapping) or list(wanted) != ["order"]:
        raise InputError(
            f"vary is {shown(vary)}, but a policy can vary only the order. Set other values one at a time."
        )
    with located("vary"):
        if isinstance(wanted["order"], str) and wanted["order"] == "all":
            every = Orderings(cycle)
            limits.at_most("orders", every.count(), limits.POLICY_ORDERS, "Name the events that may move.")
            orders = [tuple(cycle.order[place] for place in row) for row in every.every()]
        else:
            given = [wanted["order"]] if isinstance(wanted["order"], str) else list(wanted["order"])
            limits.at_most("orders", len(given), limits.POLICY_ORDERS, "List fewer.")
            orders = [cycle.reorder(order).order for order in given]
    return [order for order in dict.fromkeys(orders) if order != cycle.order]


def _order_records(solved: list[tuple[GridPolicy, PolicySimulator, PolicyRun]]) -> Iterator[dict[str, Any]]:
    for found, simulator, run in solved:
        played = {name: value for name, value in simulator.summary(run).items() if not name.startswith("value")}
        off = float(found.grid.outside(run.points).any(axis=(0, 1)).mean())
        yield {"order": found.model.base.cycle.order, "value": found.value, **played, "off_grid": off}


def _joined(tables: list[dict[str, Any]]) -> Rows:
    """One under another. A stage that is always empty in some order is 0 there."""
    if len(tables) == 1:
        return Rows(tables[0])
    names, columns = dict.fromkeys(name for table in sorted(tables, key=len, reverse=True) for name in table), {}
    for name in names:
        parts = [table.get(name, np.zeros(len(table["value"]))) for table in tables]
        columns[name] = np.concatenate(parts) if isinstance(parts[0], np.ndarray) else sum(parts, ())
    return Rows(columns)
