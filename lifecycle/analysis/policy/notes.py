"""What a reader of a policy should know of how it was found."""

from collections.abc import Iterator

import numpy as np

from lifecycle.analysis.policy.comparison import PolicyComparison
from lifecycle.analysis.policy.grids import OFTEN
from lifecycle.analysis.policy.process import DRAWS
from lifecycle.analysis.policy.solution import FinerGrid, GridPolicy
from lifecycle.analysis.result import NO_INITIAL
from lifecycle.engine.noise.quadrature import SAMPLED
from lifecycle.errors import listed, shown
from lifecycle.model.effects import Take, is_demographic
from lifecycle.model.sources import Recorded

COARSE = 0.02  # of the value: a finer grid that moves it more is needed


def policy_notes(comparison: PolicyComparison, finer: FinerGrid) -> Iterator[str]:
    policy, base = comparison.policy, comparison.policy.model.base
    yield from base.notes
    if not policy.solution.converged:
        yield "Policy iteration did not converge, so a better table may exist."
    yield from _of_the_grid(comparison, finer)
    yield from _of_the_aim(comparison)
    yield from _of_the_noise(policy)
    if base.model.initial is None:
        yield NO_INITIAL


def _of_the_grid(comparison: PolicyComparison, finer: FinerGrid) -> Iterator[str]:
    policy, run = comparison.policy, comparison.run
    for variable, axis, shares in zip(policy.model.variables, policy.grid.axes, comparison.outside.mean(axis=2).T):
        for side, end, share in zip(("below", "above"), axis[[0, -1]], shares):
            if share > OFTEN:
                yield (
                    f"In {share:.0%} of years {shown(variable.name)} is {side} its range, where the table takes it "
                    f"for {end:,g}. Widen the range."
                )
    if abs(finer.value_change or 0) > COARSE:
        yield f"A finer grid moves the value by {finer.value_change:+.1%}, so this one is too coarse. Give more states."
    controls = policy.model.problem.controls
    harvesting = run.controls[:, run.yields.ravel() > 0]
    for index, (name, values) in enumerate(zip(controls.names, harvesting)):
        end = policy.actions[index, -1]  # that of the harshest action
        beyond = policy.actions[:, [-1]] + 1e-6 * (policy.actions[:, [-1]] - policy.actions[:, [0]])
        if (
            len(controls.names) == 1
            and (share := np.sum(values == end) / run.yields.size) > 0.2
            and controls.allowed(beyond)[0]
        ):
            yield f"In {share:.0%} of years {shown(name)} is at the end of its range, {end:,g}. Wider may be better."


def _of_the_aim(comparison: PolicyComparison) -> Iterator[str]:
    policy, run = comparison.policy, comparison.run
    if not policy.outcomes.met.all():
        share = np.mean(~policy.outcomes.met[policy.grid.nearest(run.points)])
        yield (
            f"In {np.count_nonzero(~policy.outcomes.met):,} of {policy.grid.size:,} states no control meets the "
            f"requirements, so the table has the nearest. The playback is in them in {share:.0%} of years."
        )
    if count := np.count_nonzero(policy.outcomes.undefined):
        yield f"In {count:,} of the states the objective is undefined. There it counts as its worst value elsewhere."
    if policy.criterion.horizon is not None:
        yield "Animals left after the last year count for nothing, so the last years may use them up."
    played = comparison.records[0]["value"]
    if policy.is_borne_out(run):
        return
    if not policy.criterion.is_mean:
        yield (
            "The playback is over 5% from the table's value. The grid may be too coarse, or the real model has more "
            "in it than the table allows for. Trust the playback."
        )
    else:
        yield (
            f"The playback's mean, {played:,.3g}, is far from the long-run mean. Its years may be too few to forget "
            "the start. Or the population is lost in the end, in fact or because interpolation takes part of a small "
            "one for none: then add states near 0, or give a discount or a horizon."
        )


def _of_the_noise(policy: GridPolicy) -> Iterator[str]:
    model, draws = policy.model.base.model, policy.model.draws
    if any(isinstance(effect, Take) and effect.survey_cv is not None for effect in model.effects.values()):
        yield (
            "The table is read at the true state. Survey error acts only on what the harvest then takes, and is "
            "averaged over in the table and drawn in the playback."
        )
    if any(map(is_demographic, model.effects.values())):
        yield (
            "Demographic noise is at its mean in the table, which therefore understates the risk to a few animals. "
            "It is on in the playback."
        )
    if replayed := [
        name for name, source in model.noise.items() if isinstance(source, Recorded) and not source.resample
    ]:
        yield f"The table takes the years of {listed(replayed)} as drawn at random. The playback runs them in turn."
    if any(rule.is_sampled for rule in policy.model.quadratures):
        yield f"There are too many noises for quadrature, so expectations are means over {SAMPLED} Sobol points."
    if draws.values:
        some = f"{DRAWS} points that stand for the draws" if policy.model.is_thinned else f"the {len(draws)} draws"
        yield (
            f"The table averages each year over {some}, with weights that it does not learn from. In the playback "
            "each replicate keeps one draw."
        )
    yield from draws.notes
