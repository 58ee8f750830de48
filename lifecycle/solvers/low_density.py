"""The year as a small population meets it, and whether density matters at all."""

import numpy as np

from lifecycle.arrays import Array
from lifecycle.engine.batch import TRACE, Batch
from lifecycle.solvers.memory import remembered
from lifecycle.solvers.stability import multipliers
from lifecycle.solvers.states import norm

# A slope beyond these is proportional to a power of the trace abundance, so its limit is zero, or not finite.
LEAST_SLOPE, GREATEST_SLOPE = TRACE**0.4, TRACE**-0.4


def low_density_states(batch: Batch) -> Array:
    """A vanishingly small population for each lane.

    Its structure matters only if rates depend on the stages' ratios, as with two sexes. Then it is the stable one.
    """
    size = batch.size
    shares: Array = np.full((size, batch.lanes), 1 / size)
    if size == 1:
        return TRACE * shares
    other = shares * (1.5 + np.cos(np.arange(size)))[:, None]
    twice = batch.take(np.tile(np.arange(batch.lanes), 2))
    first, second = np.split(
        twice.push(TRACE * np.hstack([shares, other]), np.tile(shares, 2), "next")[1][0], 2, axis=1
    )
    live = np.flatnonzero(~np.isclose(first, second, rtol=1e-9, atol=1e-25).all(axis=0))
    with np.errstate(all="ignore"):
        for _ in range(5000):
            if not live.size:
                break
            _, (grown,) = batch.take(live).push(TRACE * shares[:, live], shares[:, live], "next")
            change = np.nan_to_num(grown / norm(grown) - shares[:, live]) / 2
            shares[:, live] += change
            live = live[norm(change) > max(1e-14, batch.precision / 100)]
    return TRACE * shares


@remembered
def low_density_matrices(batch: Batch) -> Array:
    """The one-sided Jacobian at zero, shape (lanes, to, from)."""
    states = low_density_states(batch)
    slopes = batch.jacobian(states)[1]
    if batch.program.may_be_singular:
        # A slope that rises no less over each 20 decades, as in the Gompertz model, has no finite limit.
        near, far = (batch.jacobian(states * factor)[1] for factor in (1e20, 1e40))
        with np.errstate(invalid="ignore"):
            slopes = np.where(slopes - near > np.maximum(0.99 * (near - far), 0.01 * np.abs(slopes)), np.inf, slopes)
    return np.where(np.abs(slopes) < LEAST_SLOPE, 0.0, np.where(slopes > GREATEST_SLOPE, np.inf, slopes))


def growth_rates(batch: Batch) -> Array:
    """The dominant multiplier at zero, for each lane. That is over a whole span."""
    rates: Array = np.abs(multipliers(low_density_matrices(batch))[:, 0])
    return rates


def yearly_growth_rates(batch: Batch) -> Array:
    return np.asarray(growth_rates(batch) ** (1 / batch.span))


@remembered
def is_linear(batch: Batch) -> bool:
    """Whether the year acts as one matrix at every scale, in a sample of the lanes."""
    random = np.random.default_rng(0)
    sample = batch.some(16)
    step = 0.005 if batch.size == 1 and sample.lanes * batch.cost < 1000 else 0.125
    for powers in (np.array([-3.0, 2, 7]), np.arange(-12, 18, step)):  # most maps fail the quick test
        states = random.uniform(0.1, 1, (batch.size, len(powers))) * 10**powers
        lanes = sample.repeated(len(powers))
        states = np.tile(states, sample.lanes)
        _, (expected,) = lanes.push(np.zeros_like(states), states, "next")
        found, shortfall = lanes.evaluate(states, "next", "shortfall")
        matches = np.isfinite(expected).all() and np.allclose(found, expected, rtol=500 * batch.precision, atol=0)
        if not matches or (shortfall > 1e-9).any():  # dying out nearly everywhere looks linear, but is not
            return False
    return True
