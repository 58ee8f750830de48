"""The estimates' covariance from the likelihood's curvature at its maximum, and where that cannot be believed."""

import attrs
import numpy as np

from lifecycle.arrays import Array
from lifecycle.solvers.likelihood.maximum import Maximum, Surface

_FLAT = 1e-2  # a curvature below this is a standard error of over ten times the estimate
_LOADING = 0.02  # the share of a flat direction above which an estimate is part of it
_GAIN = 1e-4  # that a Newton step may still promise at a maximum
_KINK = 0.2


@attrs.frozen(eq=False)
class Curvature:
    """`covariance` leaves out the estimates at a bound, and the columns of `flat`: directions that change nothing.

    Those are unit vectors once each estimate is divided by its `unit`.
    """

    covariance: Array
    flat: Array
    unit: Array
    is_maximum: bool

    def is_determined(self, gradient: Array) -> bool:
        """Whether the data fix a quantity with this gradient in the estimates."""
        scaled = gradient * self.unit
        return bool(np.linalg.norm(scaled @ self.flat) <= _LOADING * np.linalg.norm(scaled))

    def ridges(self) -> list[list[int]]:
        """The groups of estimates that move together along flat directions."""
        linked, groups = np.abs(self.flat @ self.flat.T) > _LOADING**2, list[set[int]]()
        for index in np.flatnonzero(linked.diagonal()):
            own = set(np.flatnonzero(linked[index] & linked.diagonal()).tolist())
            groups = [group for group in groups if not group & own] + [own.union(*(g for g in groups if g & own))]
        return [sorted(group) for group in groups]


def curvature(surface: Surface, optimum: Maximum) -> Curvature:
    point, free = optimum.point, np.flatnonzero(~optimum.at_bound)
    unit = np.abs(surface.coordinates.estimates(optimum.z)[1])
    hessian, smooth = _hessian(surface, optimum, free, unit)
    for index in free[(hessian.diagonal()[free] * unit[free] ** 2 < 1) & (hessian.diagonal()[free] > 0)]:
        # An estimate near 0, or near its bound, is no unit for its own error.
        if _is_quadratic(surface, optimum, index, step := hessian[index, index] ** -0.5):
            unit[index] = step
    curvatures, axes = np.linalg.eigh((hessian * np.outer(unit, unit))[np.ix_(free, free)])
    directions = np.eye(len(unit))[:, free] @ axes
    firm = curvatures > max(_FLAT, 1e-14 * curvatures.max(initial=0))
    covariance = (directions[:, firm] / curvatures[firm]) @ directions[:, firm].T * np.outer(unit, unit)
    gain = (((point.gradient * unit) @ directions) ** 2 / np.maximum(curvatures, _FLAT)).sum() / 2
    is_maximum = smooth and gain < _GAIN and curvatures.min(initial=0) > -_FLAT - 1e-9 * curvatures.max(initial=0)
    return Curvature(covariance, directions[:, ~firm], unit, bool(is_maximum))


def _hessian(surface: Surface, optimum: Maximum, free: Array, unit: Array) -> tuple[Array, bool]:
    """The part that is not exact comes from differences of its exact gradient. Also whether both sides agree."""
    point, rest, smooth = optimum.point, np.zeros((len(unit), len(unit))), True
    for index in free if surface.likelihood.space.normals else ():
        own = np.abs(point.hessian[index, index])
        move = np.eye(len(unit))[index] * min(3e-4 * unit[index], 0.01 / np.sqrt(own + 1e-300))
        sides = ((side, surface.likelihood(point.estimates + side * move, point)) for side in (1, -1))
        slopes = [side * (near.rest - point.rest) / move[index] for side, near in sides if near]
        if not slopes:
            return point.hessian, False
        rest[index] = np.mean(slopes, axis=0)
        apart = abs(slopes[0][index] - slopes[-1][index])
        smooth &= apart <= _KINK * (abs(rest[index, index]) + own) + _FLAT / unit[index] ** 2
    return point.hessian + (rest + rest.T) / 2, smooth


def _is_quadratic(surface: Surface, optimum: Maximum, index: int, step: float) -> bool:
    """Whether a `step` of one standard error costs about the half that it should, on each side that can be reached."""
    point, coordinates = optimum.point, surface.coordinates
    trials = (point.estimates + side * step * np.eye(len(optimum.z))[index] for side in (1, -1))
    inside = (trial for trial in trials if coordinates.low[index] < trial[index] < coordinates.high[index])
    costs = [near.value - point.value for trial in inside if (near := surface.likelihood(trial, point))]
    return bool(costs) and all(0.1 < cost < 3 for cost in costs)
