"""`orders`: the same events in every order that the edges allow."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import reduce
from os import PathLike

import attrs
import numpy as np

from lifecycle import limits
from lifecycle.analysis.cases.commuting import Commuting, classes, commuting_pairs
from lifecycle.analysis.cases.empty_stages import warn_of_empty_stages
from lifecycle.analysis.cases.measure import Cases, as_rows, measure
from lifecycle.analysis.cases.metrics import Measured
from lifecycle.analysis.cases.order_effects import Compared, Effect, OrderSums, Spread
from lifecycle.analysis.cases.ranking import losses, numeric_rows, ranking
from lifecycle.analysis.cases.streamed_orders import stream
from lifecycle.analysis.dynamics.sanity import check_defined
from lifecycle.analysis.options.orderings import Move, Orderings, with_movable
from lifecycle.analysis.options.request import Request, checked_seed
from lifecycle.analysis.result import Named, Rows, about
from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.errors import InputError
from lifecycle.model.cycle import Cycle
from lifecycle.parallel.backend import Backend

_PILOTS = 255  # orders that are tried before all are streamed
_YIELDS = ("yield", "equilibrium_yield", "msy", "yield_cv")


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Orders(Cases):
    """`rows` are ranked by the metric `ranked_by`, best first. Rows with one `group` are really the same year.

    `count` is the number of orders that are allowed, and `distinct` the number of groups among those that were run.
    `spread` and `effects` are over the orders at `census`. Of very many, `dropped` orders have no row.
    """

    ranked_by: str | None
    count: int
    distinct: int
    dropped: int
    sample: int | None
    commuting: tuple[Commuting, ...]
    spread: Mapping[str, Spread]
    effects: tuple[Effect, ...]
    rows: Rows
    _declared: int | None  # the row of the cycle's own order
    _movable: tuple[str, ...] | None
    _harvests: tuple[str, ...]


def orders(
    cycle: Cycle,
    *,
    metrics: Sequence[str] | None = None,
    census: str | None = None,
    move: Move = None,
    rotations: bool = False,
    sample: int | None = None,
    years: int | None = None,
    burn_in: int | None = None,
    control: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    threshold: float = 0.0,
    restart: bool = False,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Orders:
    """Compare every order of the events, with the last kept last so that all are counted at one point.

    Without edges, n events make (n - 1)! cyclically distinct years (Jonzén & Lundberg 1999). `rotations` lists
    each at all n census points. `sample` draws that many orders uniformly, with `seed` (0), and gives error bars.
    `move` names the only events that change place. Of more than 362,880 orders all are run, but only the best and the
    worst are listed. The other options are those of `sweep`.
    """
    cycle = with_movable(cycle, move)
    declared = Batch.of(cycle, census=census)
    check_defined(declared)
    if rotations and census is not None:
        raise InputError("rotations lists every census, so census cannot be given with it. Keep one.")
    request = Request.of(declared, metrics, years, burn_in, control, replicates, seed, threshold, restart)
    backend, count = Backend.of(executor, scheduler, checkpoint), Orderings(cycle).count()
    if sample is not None:
        sample, seed = limits.count("sample", sample, limits.ROWS), checked_seed(seed)
    limits.at_most("orders", sample or count, limits.STREAMED_ORDERS, "Draw some with --sample 10000, or add edges.")
    request.check_work(sample or count)
    if rotations:
        limits.at_most("orders to rotate", count if sample is None else 0, limits.ORDERS, "Draw some with --sample.")
        limits.at_most("rows", (sample or count) * len(cycle.order), limits.ROWS, "Draw fewer orders.")
    if sample is None and count > limits.ORDERS:
        found, pairs = _streamed(declared, request, backend)
    else:
        sequences = Orderings(cycle).every() if sample is None else Orderings(cycle).sample(sample, seed or 0)
        found, pairs = _listed(declared, sequences, request, backend, rotations)
    table = found.table
    own = np.flatnonzero(reduce(np.logical_and, (event == place for place, event in enumerate(table["order"].T))))
    return Orders(
        **about(declared),
        **request.recorded(),
        ranked_by=next(iter(request.numeric), None),
        count=count,
        distinct=found.distinct,
        dropped=max((sample or count) - len(table["order"]), 0),
        sample=sample,
        seed=request.seed if sample is None else seed,
        commuting=tuple(pairs),
        spread=found.sums.spreads(found.for_medians, sample is not None),
        effects=tuple(found.sums.effects(request.numeric, cycle.order, sample is not None)),
        rows=as_rows(table | {"order": Named(table["order"], cycle.order)}),
        declared=int(own[0]) if own.size else None,
        movable=cycle.movable,
        harvests=tuple(declared.model.harvests),
        notes=found.notes,
    )


def _listed(
    declared: Batch, sequences: Array, request: Request, backend: Backend, rotations: bool
) -> tuple[Compared, list[Commuting]]:
    """With a row for each order."""
    batch, measured, pairs = _measured(declared, sequences, request, backend)
    numeric = {name: measured.columns[name] for name in request.numeric}
    groups = classes(sequences, _swaps(declared, pairs, request))
    table = {"order": sequences, **measured.table(), "group": groups}
    sums = OrderSums.of(sequences, numeric_rows(table, request.numeric))
    best_first = ranking(losses(table, request), groups)
    table = {name: column.take(best_first, axis=0) for name, column in table.items()}
    table["group"] = np.cumsum(np.append(True, np.diff(table["group"]) != 0))
    if rotations:
        table = _rotated(batch, request, backend, table, best_first)
    notes = [*measured.notes, *_within_error(numeric, measured.columns)]
    return Compared(table, int(table["group"].max()), sums, numeric, notes), pairs


def _streamed(declared: Batch, request: Request, backend: Backend) -> tuple[Compared, list[Commuting]]:
    orderings = Orderings(declared.cycle)
    sequences = np.concatenate([orderings.between(0, 1), orderings.sample(_PILOTS, 0)])
    _, pilot, pairs = _measured(declared, sequences, request, Backend())
    table = {"order": sequences, **pilot.table()}
    found = stream(declared, request, _swaps(declared, pairs, request), table, backend)
    found.notes.extend(_within_error({name: found.table[name] for name in request.numeric}, found.table))
    return found, pairs


def _measured(
    declared: Batch, sequences: Array, request: Request, backend: Backend
) -> tuple[Batch, Measured, list[Commuting]]:
    """The metrics of these orders, and the events that commute at the sizes that they reach."""
    batch = Batch.of(declared.cycle, orders=sequences, census=declared.census)
    warn_of_empty_stages(batch)
    measured, initial = measure(batch, request, backend), declared.initial()
    sizes = [measured.columns[name] for name in ("equilibrium", "mean") if name in request.metrics]
    typical = np.concatenate([*sizes, [] if initial is None else declared.count(initial)])
    return batch, measured, commuting_pairs(declared, typical, drawn=request.replicates is not None)


def _within_error(numeric: Mapping[str, Array], columns: Mapping[str, Array]) -> Iterator[str]:
    """Under noise, differences among orders may be only those of the sample."""
    for name, values in numeric.items():
        known = np.isfinite(values) & np.isfinite(errors := columns.get(f"{name}_se", np.nan))
        if known.sum() > 1 and 0 < np.ptp(values[known]) < 2 * np.asarray(errors)[known].max():
            yield f"The orders differ in {name} by less than two standard errors, so that may be chance."


def _swaps(batch: Batch, pairs: list[Commuting], request: Request) -> set[tuple[int, int]]:
    """The pairs of neighbours that can swap with no change in the metrics."""
    outputs = batch.model.outputs
    read = {key for name in request.outputs for key in outputs[name].keys}
    counted = {batch.model.place_of(key[1]) for key in read if key[0] in ("after", "killed", "yield")}
    place, yields = batch.cycle.order.index, bool(request.among(_YIELDS))
    free = (pair for pair in pairs if (pair.same_yield or not yields) and counted.isdisjoint(pair.events))
    return {(place(pair.events[0]), place(pair.events[1])) for pair in free}


def _rotated(
    batch: Batch, request: Request, backend: Backend, table: dict[str, Array], best_first: Array
) -> dict[str, Array]:
    """Each year at each census, written as the sequence that ends there. The year's own census comes first."""
    names, sequences = batch.cycle.order, table["order"]
    count, width = sequences.shape
    by_census = [measure(attrs.evolve(batch, census=name), request, backend).table() for name in names[:-1]]
    shifted = (np.arange(width)[:, None] + np.arange(width)) % width
    rows = sequences[:, shifted].reshape(-1, width)
    years, census = np.repeat(np.arange(count), width), rows[:, -1]
    rotated = {"order": rows}
    for name in table.keys() - {"order", "group"}:
        rotated[name] = np.stack([*(other[name][best_first] for other in by_census), table[name]])[census, years]
    return {name: rotated.get(name, table["group"][years]) for name in table}
