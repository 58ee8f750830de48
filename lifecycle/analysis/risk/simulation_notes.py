"""What the reader of a simulation should be told."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lifecycle.analysis.risk.replicates import SAMPLED, PooledChunks
from lifecycle.analysis.risk.run_notes import span_notes
from lifecycle.arrays import Array
from lifecycle.engine.noise.noisy_year import replicates_differ
from lifecycle.errors import shown
from lifecycle.model.sources import Recorded

_SURE = 3.0  # standard errors
_OUT_OF_RANGE = {
    "floored": "a stage would have gone below zero, and was floored at zero.",
    "gained": "a mortality added animals. A beta noise keeps a share below 1, and a gamma noise keeps a rate above 0.",
}


def notes_on(run: PooledChunks, found: Mapping[str, Any]) -> Iterator[str]:
    yield from _on_the_model(run)
    yield from _on_outputs(run, found)
    yield from span_notes(run.ensemble.batch, run.ensemble.design.years)
    yield from _on_extinction(run)
    yield from _on_persistence(run)
    yield from _on_errors(run, found)


def _on_the_model(run: PooledChunks) -> Iterator[str]:
    model, design = run.ensemble.batch.model, run.ensemble.design
    if not model.noise and not replicates_differ(run.ensemble.batch.cycle):
        yield "The cycle has no noise, so every replicate is the same. Add a [noise.NAME], and use NAME in a formula."
    used = run.ensemble.batch.depends_on("next", "yield", *(("output", name) for name in model.outputs))
    for name, source in model.noise.items():
        if not any(leaf.data == ("noise", name) for leaf in used):
            yield f"The noise {shown(name)} has no effect on the population or the yield."
        elif (
            isinstance(source, Recorded) and not source.resample and len(source.values) < design.years + design.burn_in
        ):
            yield f"The {len(source.values):,} years of {shown(name)} ran out, and were replayed from the first."
    for name, happening in _OUT_OF_RANGE.items():
        if count := round(run.pooled.total(name)[0]):
            yield f"In {100 * count / run.pooled.total('years')[0]:.3g}% of the years {happening}"


def _on_outputs(run: PooledChunks, found: Mapping[str, Any]) -> Iterator[str]:
    outputs = found["outputs"]
    if run.ensemble.details and not run.details.size:
        yield "So long a run has no stages or outputs by year. For those, keep trajectories, or run fewer years."
    for name, share in zip(outputs, run.pooled.undefined[len(run.pooled.undefined) - len(outputs) :, 0]):
        if outputs[name] is None:
            yield f"{shown(name)} is {'never defined' if share == 1 else 'infinite in some years'}, so it has no mean."
        elif share:
            yield f"{shown(name)} is undefined in {100 * share:.2g}% of the years. Its mean is over the others."


def _on_extinction(run: PooledChunks) -> Iterator[str]:
    batch, design = run.ensemble.batch, run.ensemble.design
    if run.started_low and design.drawn:
        yield f"{run.started_low:,} replicates start at or below the threshold."
    elif run.started_low:
        yield f"The run starts at {shown(float(batch.count(run.ensemble.start)[0]))}, which is not above the threshold."
    if run.returned and not design.threshold and not design.restart:
        yield (
            f"{run.returned:,} replicates count as extinct because their total was once 0, but end above it. "
            "Animals came in, or lived on in a stage that the total leaves out."
        )
    if run.lost_early:
        yield f"{run.lost_early:,} replicates were extinct within the burn-in. They count in the risk, not in the rate."
    if run.dwindled:
        yield (
            f"{run.dwindled:,} replicates end below a millionth of their start, but never reach the threshold of "
            f"{shown(design.threshold)}. Raise it to count them as extinct."
        )
    if design.restart and batch.census != batch.cycle.order[-1]:
        yield "With restart, extinction is judged at the end of the year, not at this census."


def _on_persistence(run: PooledChunks) -> Iterator[str]:
    """The inverse of the extinction rate is a mean time only if the rate would stay as it was."""
    design = run.ensemble.design
    if design.restart or len(run.years) < 2 or not replicates_differ(run.ensemble.batch.cycle):
        return
    if design.replicates == run.lost_by[-1] and not run.lost_early:
        return  # every lifetime was seen to its end
    if not run.lost_by[-1] and _falling(run):
        yield "The population is still falling at the end, so it may last far less than the persistence time says."
    elif abs(change := _change_in_risk(run)) > _SURE:
        yield (
            f"The yearly risk {'rises' if change > 0 else 'falls'} through the run, so the persistence time, which "
            f"takes it as constant, is too {'long' if change > 0 else 'short'}. Go by the risk in each year."
        )


def _falling(run: PooledChunks) -> bool:
    """Whether the totals clearly lose 2% or more over the last quarter of the run, at one place in the span."""
    alike = (run.years[-1] - np.array(run.years)) % run.ensemble.batch.span[0] == 0
    totals = run.banded[0][alike]
    with np.errstate(all="ignore"):
        earlier = totals[(len(totals) - 1) * 3 // 4]
        losses = earlier - totals[-1]
        clear = losses.size > 1 and losses.mean() > _SURE * losses.std(ddof=1) / np.sqrt(losses.size)
        return bool(clear and losses.mean() > 0.02 * earlier.mean())


def _change_in_risk(run: PooledChunks) -> float:
    """In standard errors, how much later the extinctions come than at a constant rate; 0 if that matters little."""
    lost = np.diff(run.lost_by, prepend=run.lost_early)
    spans = np.diff(run.years, prepend=0)
    exposed = (run.ensemble.design.replicates - run.lost_by + lost) * spans
    if not lost.sum():
        return 0.0
    # Each moment is ranked by the years at risk before it, which makes a constant rate a uniform distribution.
    ranks = (np.cumsum(exposed) - exposed / 2) / exposed.sum()
    shift = float(lost @ ranks / lost.sum() - 0.5)
    return shift * float(np.sqrt(12 * lost.sum())) if abs(shift) > 0.1 else 0.0


def _on_errors(run: PooledChunks, found: Mapping[str, Any]) -> Iterator[str]:
    design, units = run.ensemble.design, int(run.pooled.sums.units)
    if run.ensemble.linear:
        yield "The cycle is linear, so the total never settles: its mean and spread depend on the years run."
        if found["sd"] is None:
            yield "The totals grew past the range of numbers, so some of their statistics are missing."
        if run.ensemble.batch.size > 1 and design.settled + design.burn_in < 25:
            yield "In so short a run the growth rate still depends on the first stage structure. Run more years."
        if design.drawn:
            yield "The growth rate is a mean over the draws, some of which may grow while others shrink."
    if not replicates_differ(run.ensemble.batch.cycle):
        if run.ensemble.batch.model.noise:
            yield "Every replicate replays the same record, so this is one history. For risks, set resample = true."
        return
    if units < 8:
        yield f"Standard errors are {'rough' if units > 1 else 'missing'} in so small a run. Run more replicates."
    elif design.periods > 1 and not run.ensemble.linear and _runs_on(run.periods):
        yield "The total drifts from period to period, so the standard errors are too small. Run 8 replicates or more."
    if units >= 100 and (found["mean_se"] or 0) > 0.25 * (found["mean"] or 0):
        yield "A few replicates make up most of the mean, so it and its error may be far too low. Use the median."
    if design.replicates > SAMPLED:
        yield f"The values by year, but for the risk, and the distribution, are from the first {SAMPLED:,} replicates."


def _runs_on(means: Array) -> bool:
    """Whether neighbouring periods are more alike than chance would make them."""
    with np.errstate(all="ignore"):
        spread = means - means.mean()
        correlation = (spread[1:] * spread[:-1]).mean() / (spread * spread).mean()
    return bool(correlation > 2 / np.sqrt(spread[1:].size))
