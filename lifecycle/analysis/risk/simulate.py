"""`simulate`: what becomes of the population, and of its harvest, when the years differ."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any

import attrs
import numpy as np

from lifecycle import limits
from lifecycle.analysis.options.policy_file import policy_note, read_policy
from lifecycle.analysis.options.request import Request
from lifecycle.analysis.result import CycleResult, Rows, about
from lifecycle.analysis.risk.columns import detail_columns, detail_keys, flattened, named_details
from lifecycle.analysis.risk.estimates import BANDS, detail_means, estimates, mean_error, quantiles, risk_columns
from lifecycle.analysis.risk.noisy_setup import check_noise
from lifecycle.analysis.risk.replicates import PooledChunks, gather
from lifecycle.analysis.risk.run_notes import checked_draws, stray_signs
from lifecycle.analysis.risk.simulation_notes import notes_on
from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch
from lifecycle.engine.noise.noisy_year import replicates_differ
from lifecycle.engine.noise.sampler import ControlRule
from lifecycle.errors import ComputationError, InputError, shown
from lifecycle.model.cycle import Cycle
from lifecycle.parallel.backend import Backend
from lifecycle.solvers.equilibria import starting_states

_BINS = 60


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Simulation(CycleResult):
    """Statistics over the censuses of years 1 to `years` in all replicates, each with its standard error.

    `kurtosis` is the excess over a normal's, and `years_without_harvest` a share of the years. `extinction_risk`
    is the share of replicates that were ever extinct, `extinction_rate` the extinctions per year at risk, and
    `persistence_time` its inverse; `_at_most` and `_at_least` are one-sided 95% limits, and `_low` and `_high`
    Clopper and Pearson's 95% interval. The growth rates are those of a linear cycle. `state` has each stage's mean,
    and `outputs` each output's, over the years in which it is defined. `rows` has the years,
    `distribution` a histogram of the totals, and `trajectories` the replicates that were asked for.
    What does not apply is None.
    """

    years: int
    burn_in: int
    replicates: int
    seed: int
    threshold: float
    restart: bool
    mean: float | None
    mean_se: float | None
    sd: float | None
    sd_se: float | None
    cv: float | None
    cv_se: float | None
    skewness: float | None
    skewness_se: float | None
    kurtosis: float | None
    kurtosis_se: float | None
    yield_: float | None
    yield_se: float | None
    yield_cv: float | None
    yield_cv_se: float | None
    years_without_harvest: float
    years_without_harvest_se: float | None
    extinctions: int
    extinction_risk: float
    extinction_risk_se: float | None
    extinction_risk_low: float
    extinction_risk_high: float
    extinction_risk_at_most: float
    extinction_rate: float | None
    extinction_rate_se: float | None
    persistence_time: float | None
    persistence_time_se: float | None
    persistence_time_at_least: float | None
    log_growth_rate: float | None
    log_growth_rate_se: float | None
    stochastic_growth_rate: float | None
    stochastic_growth_rate_se: float | None
    state: Mapping[str, float | None]
    state_se: Mapping[str, float | None]
    outputs: Mapping[str, float | None]
    outputs_se: Mapping[str, float | None]
    rows: Rows
    distribution: Rows
    trajectories: Rows | None
    _harvested: bool
    _staged: bool  # whether the stages tell more than the total does
    _detailed: bool  # whether `rows` have values for the stages and outputs
    _dwindled: int  # replicates that end next to nothing without being extinct

    def _table(self) -> Rows:
        return flattened(self.rows if self.trajectories is None else self.trajectories, stages=self._staged)


def simulate(
    cycle: Cycle,
    *,
    years: int = 100,
    replicates: int = 1000,
    seed: int | None = None,
    burn_in: int = 0,
    threshold: float = 0.0,
    restart: bool = False,
    demographic: bool = False,
    trajectories: int = 0,
    policy: Any = None,
    census: str | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Simulation:
    """Run `replicates` populations from `initial` for `years`, with the noise on. `seed` is 0 unless given.

    Each replicate draws the cycle's uncertain parameters once. A `policy`, which is a result of `policy` or its
    table, sets controls from the state in each year.
    A total at or below `threshold` is extinct; `restart` then returns it to `initial`, after it is recorded.
    `demographic` gives every event demographic noise. `trajectories` keeps every year of that many replicates.
    Standard errors come from the spread between replicates, so they hold however the years are correlated; fewer
    than 8 replicates are cut into periods instead (batch means). For a linear cycle, `log_growth_rate` is
    log λs, the long-run mean of log(N(t+1) / N(t)). Forecasts follow Haydon & Fryxell (2004), eq. 2.
    """
    batch = Batch.of(cycle, census=census)
    if not isinstance(demographic, bool):
        raise InputError(f"demographic is {shown(demographic)}, but must be True or False.")
    batch = Batch.of(_with_demography(cycle), census=census) if demographic else batch
    replicates = limits.count("replicates", replicates, limits.ROWS)
    request = Request.of(batch, ["mean"], years, burn_in or 0, None, replicates, seed, threshold, restart)
    kept = limits.count("trajectories", trajectories, replicates, 0)
    limits.at_most("years of trajectories", kept * request.years, limits.ROWS, "Keep fewer trajectories.")
    numbers = kept * request.years * (batch.stages + len(batch.model.outputs))
    limits.at_most("stages and outputs in the trajectories", numbers, 5 * limits.ROWS, "Keep fewer trajectories.")
    rule = None if policy is None else read_policy(batch.cycle, policy, request.burn_in + request.years)
    return simulation(batch, request, kept, Backend.of(executor, scheduler, checkpoint), rule)


def simulation(
    batch: Batch, request: Request, trajectories: int, backend: Backend, rule: ControlRule | None = None
) -> Simulation:
    """For options that have been checked. A `rule` sets controls from the state, year by year."""
    check_noise(batch)
    replicates, random = request.replicates or 1, replicates_differ(batch.cycle)
    run = gather(batch, starting_states(batch), request, trajectories, backend, rule)
    of_draws = checked_draws(batch.cycle, run.refused, replicates)
    if broken := int(run.pooled.broken[0]):
        raise ComputationError(
            f"in {broken:,} of the {replicates:,} replicates a formula overflowed or was undefined. Look for growth "
            "without limit, and for a log, root or division that an extreme year could break."
            + " An extreme draw of the parameters could do the same." * bool(of_draws)
            + stray_signs(batch.cycle)
        )
    found: dict[str, Any] = {
        "yield_" if name == "yield" else name: _number(values)
        for name, values in estimates(run.pooled, run.ensemble.shifts, random=random).items()
    }
    for ending, details in zip(("", "_se"), detail_means(run.pooled, random=random)):
        state, outputs = named_details(batch, found[f"mean{ending}"], [_number(values) for values in details])
        found |= {f"state{ending}": state, f"outputs{ending}": outputs}
    return Simulation(
        **about(batch),
        years=request.years,
        burn_in=request.burn_in,
        replicates=replicates,
        seed=request.seed or 0,
        threshold=request.threshold,
        restart=request.restart,
        extinctions=round(run.pooled.total("extinctions")[0]),
        rows=_by_year(run, replicates, random=random),
        distribution=_histogram(run.sample[0]),
        trajectories=_trajectories(batch, run.paths) if trajectories else None,
        harvested=bool(batch.model.harvests),
        staged="census" in detail_keys(batch),
        detailed=bool(run.details.size) or not run.ensemble.details,
        dwindled=run.dwindled,
        notes=[*policy_note(rule), *of_draws, *notes_on(run, found)],
        **found,
    )


def _number(values: Array) -> float | None:
    return None if math.isnan(values[0]) else float(values[0])


def _with_demography(cycle: Cycle) -> Cycle:
    for event in cycle.events:
        if not hasattr(event, "demographic"):
            raise InputError(
                f"{event.place}: a type of your own cannot have demographic noise, since its births and deaths "
                "are not known. Set demographic on the other events one by one."
            )
    changes: dict[str, Any] = {"demographic": True}
    return attrs.evolve(cycle, events=tuple(attrs.evolve(event, **changes) for event in cycle.events))


def _by_year(run: PooledChunks, replicates: int, *, random: bool) -> Rows:
    totals, yields = run.banded
    with np.errstate(all="ignore"):
        columns = {"year": np.array(run.years), "mean": totals.mean(axis=1), "mean_se": mean_error(totals)}
        columns |= zip(BANDS, quantiles(np.sort(totals), list(BANDS.values())).T)
        columns |= {"yield": yields.mean(axis=1), "yield_se": mean_error(yields)}
        means = run.details[0] / run.details[1]
    if not means.size:
        means = np.full((len(run.pooled.undefined), len(run.years)), np.nan)
    details = detail_columns(run.ensemble.batch, columns["mean"], means)
    return Rows(columns | risk_columns(run.lost_by, replicates, random=random) | details)


def _histogram(totals: Array) -> Rows:
    """The far tails are left out, so that one huge total does not squeeze the rest into a single bin."""
    finite = np.sort(totals[np.isfinite(totals)])
    low, high = quantiles(finite, [0.0002, 0.9998]) if finite.size else (0.0, 0.0)
    if not high > max(low * (1 + 1e-9), 1e-290):
        low, high = (low * (1 - 1e-3), high * (1 + 1e-3)) if high > 1e-290 else (0.0, 1.0)
    edges = np.linspace(low, high, _BINS + 1)
    if finite.size and (finite == np.rint(finite)).all() and 1 < high - low < 1e9:  # bins of whole animals
        width = math.ceil((high - low) / _BINS)
        edges = np.arange(math.floor(low) - 0.5, high + width, width)
    below = np.append(np.searchsorted(finite, edges[:-1]), np.searchsorted(finite, edges[-1], side="right"))
    return Rows({"low": edges[:-1], "high": edges[1:], "share": np.diff(below) / totals.size})


def _trajectories(batch: Batch, paths: Array) -> Rows:
    _, years, count = paths.shape
    numbers = {"replicate": np.repeat(np.arange(count), years) + 1, "year": np.tile(np.arange(years), count) + 1}
    values = paths.swapaxes(1, 2).reshape(len(paths), -1)
    return Rows(numbers | {"total": values[0], "yield": values[1]} | detail_columns(batch, values[0], values[2:]))
