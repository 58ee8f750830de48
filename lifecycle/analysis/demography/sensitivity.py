"""`sensitivity`: how growth rate, equilibrium, yield and stability answer to each parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from lifecycle.analysis.demography import corners, responses
from lifecycle.analysis.demography.responses import AT_EQUILIBRIUM, Response
from lifecycle.analysis.dynamics.notes import MAY_MISS, doubts
from lifecycle.analysis.dynamics.sanity import check_defined
from lifecycle.analysis.result import NOISE_AT_MEAN, CycleResult, Rows, about
from lifecycle.arrays import Array
from lifecycle.engine.annual_map import parameter_names
from lifecycle.engine.batch import Batch, parameter_slot
from lifecycle.engine.directions import Directions
from lifecycle.engine.variants import unharvested
from lifecycle.errors import InputError, located
from lifecycle.model.cycle import Cycle
from lifecycle.model.values import finite
from lifecycle.solvers.equilibria import every_equilibrium, reference_equilibria
from lifecycle.solvers.newton import periodic_points
from lifecycle.solvers.stability import MARGIN, linearise, verdicts

QUANTITIES = ("growth_rate", "unharvested_growth_rate", *AT_EQUILIBRIUM)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Sensitivity(CycleResult):
    """The quantities as they are, and in `rows` their derivatives and elasticities in each parameter.

    A quantity that is None, or that lacks derivatives, has its reason in `undefined`.
    """

    growth_rate: float | None
    unharvested_growth_rate: float | None
    equilibrium: float | None
    yield_: float | None
    spectral_radius: float | None
    stability: str | None
    rows: Rows
    undefined: Mapping[str, str]
    _harvested: bool


def sensitivity(
    cycle: Cycle, *, parameters: Sequence[str] | None = None, near: float | None = None, census: str | None = None
) -> Sensitivity:
    """Exact derivatives dy/dp, and elasticities (p / y) dy/dp, in each parameter p, or in the named `parameters`.

    y is the growth rate when rare, and the total, yield and spectral radius at the reference equilibrium, or at the
    one whose total is `near` a number. From n = f(n, p), the equilibrium moves by dn/dp = (I - J)^-1 df/dp, where J
    is the Jacobian. An eigenvalue with right and left vectors w and v moves by v dJ w / (v . w), where dJ includes the
    move of the equilibrium. Noise is held at its mean.
    """
    batch = Batch.of(cycle, census=census)
    check_defined(batch)
    names = _names(cycle, parameters)
    notes, undefined = list(batch.notes), dict[str, str]()
    state = _equilibrium(batch, near, notes, undefined)
    rough = {} if state is None else _check_smooth(batch, state, notes, undefined)
    years = [Directions(batch, names), *([Directions(unharvested(batch), names)] if batch.model.harvests else [])]
    smooth = None if rough else state
    found = _respond(years, smooth)

    def beside(index: int, value: float) -> dict[str, Response]:
        moved = [year.one_at(index, value) for year in years]
        if smooth is None:
            return _respond(moved, None)
        point, converged = periodic_points(moved[0].batch, smooth)
        return _respond(moved, point if converged[0] else None)

    statuses = corners.settle(batch, names, found, np.ones((batch.size, 1)) if state is None else state, beside)
    found |= {quantity: (level, np.full(len(names), np.nan)) for quantity, level in rough.items()}
    if batch.model.noise:
        notes.append(NOISE_AT_MEAN)
    settings = years[0].values
    columns: dict[str, object] = {"parameter": tuple(names), "value": settings}
    levels: dict[str, Any] = {}
    for quantity in QUANTITIES:
        level, slopes = found.get(quantity, (np.nan, np.full(len(names), np.nan)))
        slopes = np.where(np.isfinite(slopes), slopes, np.nan)
        levels[quantity] = level if np.isfinite(level) else None
        columns |= {quantity: slopes, f"{quantity}_elasticity": slopes * settings / (levels[quantity] or np.nan)}
        if np.isnan(slopes[np.array(statuses) != corners.WHOLE]).any():
            undefined.setdefault(quantity, _why_not(quantity, level))
    return Sensitivity(
        **about(batch),
        yield_=levels.pop("yield"),
        stability=None if state is None else verdicts(np.array([found["spectral_radius"][0]]))[0],
        rows=Rows(columns | {"status": tuple(statuses)}),
        undefined=undefined,
        harvested=bool(batch.model.harvests),
        notes=notes,
        **levels,
    )


def _names(cycle: Cycle, wanted: Sequence[str] | str | None) -> list[str]:
    """A name for each number. A per-stage parameter stands for all its entries."""
    every = parameter_names(cycle)
    if not every:
        raise InputError(
            "the cycle has no parameters. Name the values of interest under [parameters], or use `matrix` for the "
            "sensitivity to each entry of its matrices."
        )
    if wanted is None:
        return every
    names = []
    with located("parameters"):
        for name in wanted.split(",") if isinstance(wanted, str) else wanted:
            leaf, stage = parameter_slot(cycle, str(name).strip())
            entries = [known for known in every if known.partition("[")[0] == leaf.data[1]]
            names += entries if stage is None else [entries[stage]]
        if not names:
            raise InputError("the list is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(names))


def _respond(years: list[Directions], state: Array | None) -> dict[str, Response]:
    """`years` has the year as it is, and then without its harvests if it has any."""
    rates = [responses.of_growth(year) for year in years]
    found = {"growth_rate": rates[0], "unharvested_growth_rate": (rates[-1][0], rates[-1][1].copy())}
    return found if state is None else found | responses.of_equilibrium(years[0], state)


def _equilibrium(batch: Batch, near: float | None, notes: list[str], undefined: dict[str, str]) -> Array | None:
    with located("near"):
        near = None if near is None else finite(near)
    reference = reference_equilibria(batch, None if near is None else every_equilibrium(batch))
    found = reference.search
    notes += doubts(found).values()
    if not found.states.shape[1]:
        undefined |= dict.fromkeys(AT_EQUILIBRIUM, "no isolated positive equilibrium was found.")
        return None
    if near is None and not reference.states.any():
        why = "each positive one is a threshold, or can be invaded by absent stages. To study one, give near."
        undefined |= dict.fromkeys(AT_EQUILIBRIUM, f"no equilibrium holds the population: {why}")
        return None
    if near is None:
        if batch.size > 1:
            notes.append(MAY_MISS)
        return reference.states
    totals = batch.evaluate(found.states, "total")[0][0]
    return found.states[:, [np.abs(totals - near).argmin()]]


def _check_smooth(batch: Batch, state: Array, notes: list[str], undefined: dict[str, str]) -> dict[str, float]:
    """Nothing, if the equilibrium has derivatives. Otherwise, the quantities there."""
    counted, harvested, floored = batch.evaluate(state, "total", "yield", "floored")
    (values,), (kink,) = linearise(batch, state)
    if floored[0, 0] > 0:
        notes.append("The equilibrium depends on a stage being floored at zero.")
    if abs(values[0]) > 1 + MARGIN:
        notes.append("The equilibrium is unstable. The derivatives are its own, not those of the long-run mean.")
    if not kink and np.abs(values - 1).min() > MARGIN:
        return {}
    place = "on a kink of the map" if kink else "where a multiplier is 1, as at a fold"
    undefined |= dict.fromkeys(AT_EQUILIBRIUM, f"the equilibrium lies {place}.")
    return dict(zip(AT_EQUILIBRIUM, (counted.item(), float(harvested[0, 0]), float(abs(values[0])))))


def _why_not(quantity: str, level: float) -> str:
    if not np.isfinite(level):
        return "a rate per head grows without limit, or is undefined, as the population falls to zero."
    if quantity in ("equilibrium", "yield"):
        return "it jumps, or a formula has no finite derivative, at these values."
    if level == 0:
        return "it is zero, where it has a corner."
    return "it jumps, or several eigenvalues share the largest modulus, at these values."
