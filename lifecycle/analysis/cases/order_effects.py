"""How much a metric varies among orders, and which "A before B" choices drive it.

Both come from sums, so they can be gathered chunk by chunk from more orders than could be held.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import attrs
import numpy as np

from lifecycle.analysis.cases.commuting import precedences
from lifecycle.arrays import Array

_BITS = 12  # pairs by which the orders are binned at once


@attrs.frozen(kw_only=True, eq=False)
class Spread:
    """A metric over the orders for which it is defined. `mean_se` is given for a sample."""

    min: float
    median: float
    max: float
    mean: float
    sd: float
    mean_se: float | None


@attrs.frozen(kw_only=True, eq=False)
class Effect:
    """The metric's mean over orders with `first` before `second`, less its mean over the others.

    The pair is named so that `difference` is not negative. `share` is the part of the variance among orders that
    this choice alone explains. Choices are not independent, so shares may sum past 1.
    """

    metric: str
    first: str
    second: str
    difference: float
    difference_se: float | None
    share: float


@attrs.frozen(eq=False)
class OrderSums:
    """For each metric: the count, sum and sum of squares of its values less `shifts`, which keep a small variance.

    `sums` has shape (metrics, 3, pairs + 1): over the orders that have each pair as declared, and then over all.
    `extremes` has each metric's least and greatest value.
    """

    shifts: Array
    sums: Array
    extremes: Array

    @classmethod
    def of(cls, orders: Array, values: Array, shifts: Array | None = None) -> "OrderSums":
        """`values` has a row for each metric, and a column for each order."""
        defined = np.isfinite(values)
        if shifts is None:
            shifts = np.where(defined, values, 0).sum(axis=1) / np.maximum(defined.sum(axis=1), 1)
        excess = np.where(defined, values - shifts[:, None], 0)
        powers = np.stack([defined, excess, excess**2], axis=1).reshape(-1, len(orders))
        pairs, bins = list(combinations(range(orders.shape[1]), 2)), np.arange(2**_BITS)
        holds, parts = (bins >> np.arange(_BITS)[::-1, None] & 1).astype(float), []
        for code in precedences(orders, pairs, _BITS):
            binned = np.reshape([np.bincount(code, power, bins.size) for power in powers], (-1, bins.size))
            parts.append(np.einsum("ik,jk", binned, holds))  # not BLAS, whose rounding depends on its threads
        sums = np.column_stack([*parts, powers.sum(axis=1)])[:, [*range(len(pairs)), -1]]
        ends = values.min(axis=1, where=defined, initial=np.inf), values.max(axis=1, where=defined, initial=-np.inf)
        return cls(shifts, sums.reshape(len(values), 3, sums.shape[1]), np.column_stack(ends))

    def __add__(self, other: "OrderSums") -> "OrderSums":
        both = np.stack([self.extremes, other.extremes])
        extremes = np.column_stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)])
        return OrderSums(self.shifts, self.sums + other.sums, extremes)

    def spreads(self, values: Mapping[str, Array], sampled: bool) -> dict[str, Spread]:
        """`values` are those from which each metric's median is taken."""
        found = {}
        for (name, column), shift, sums, (low, high) in zip(values.items(), self.shifts, self.sums, self.extremes):
            if count := sums[0, -1]:
                mean, variance = _moments(sums[:, -1])
                found[name] = Spread(
                    min=float(low),
                    median=float(np.median(column[np.isfinite(column)])),
                    max=float(high),
                    mean=float(shift + mean),
                    sd=float(np.sqrt(variance)),
                    mean_se=float(np.sqrt(variance / (count - 1))) if sampled and count > 1 else None,
                )
        return found

    def effects(self, metrics: Sequence[str], events: Sequence[str], sampled: bool) -> list[Effect]:
        """By metric, the largest share first."""
        found = []
        for metric, sums, (low, high) in zip(metrics, self.sums, self.extremes):
            if sums[0, -1] > 1 and high - low > 1e-10 * max(abs(low), abs(high)):
                pairs = zip(combinations(events, 2), sums.T)
                free = ((pair, before) for pair, before in pairs if 0 < before[0] < sums[0, -1])
                effects = (_effect(metric, pair, before, sums[:, -1], sampled) for pair, before in free)
                found += sorted(effects, key=lambda effect: -effect.share)
        return found


@attrs.frozen(eq=False)
class Compared:
    """A ranked `table` of orders, of which so many are `distinct` years, with what their summary is made from."""

    table: dict[str, Array]
    distinct: int
    sums: OrderSums
    for_medians: Mapping[str, Array]
    notes: list[str]


def _moments(sums: Array) -> tuple[float, float]:
    mean = sums[1] / sums[0]
    return mean, max(sums[2] / sums[0] - mean * mean, 0.0)


def _effect(metric: str, pair: tuple[str, str], before: Array, every: Array, sampled: bool) -> Effect:
    count, rest = before[0], every[0] - before[0]
    (mean, variance), (other_mean, other_variance) = _moments(before), _moments(every - before)
    error = np.sqrt(variance / (count - 1) + other_variance / (rest - 1)) if min(count, rest) > 1 else None
    first, second = pair if mean >= other_mean else pair[::-1]
    return Effect(
        metric=metric,
        first=first,
        second=second,
        difference=float(abs(mean - other_mean)),
        difference_se=float(error) if sampled and error is not None else None,
        share=float((mean - other_mean) ** 2 * count * rest / every[0] ** 2 / _moments(every)[1]),
    )
