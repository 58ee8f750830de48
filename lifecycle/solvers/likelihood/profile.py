"""Profile likelihoods: the best fit at each value of one estimate, or of a quantity derived from them all."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from lifecycle.arrays import Array
from lifecycle.solvers.likelihood.maximum import Maximum, Surface, free_directions, newton_gain

Z95 = 1.959963984540054
_STEADYING = 0.02  # a pull that keeps a metric's profile from sliding along a ridge that changes nothing
_STRIDE = 0.52  # in the root of twice the fall in log likelihood
_LONGEST, _FARTHEST = 1.5, 12.0  # in coordinates: a step, and the whole way, which is a factor of 160,000

# At coordinates z: the quantity, its position on a scale like theirs, and that position's gradient and Hessian.
Measure = Callable[[Array], tuple[float, float, Array, Array] | None]


class End(enum.Enum):
    CLOSED = enum.auto()  # the likelihood falls far enough
    AT_LIMIT = enum.auto()  # it has not done so when the quantity can go no further
    OPEN = enum.auto()  # it has not done so however far the quantity goes
    LOST = enum.auto()  # the best fit could not be followed


class Stop(NamedTuple):
    optimum: Maximum
    value: float
    position: float
    gradient: Array
    hessian: Array


@attrs.frozen(eq=False)
class Profile:
    """The log likelihood `falls` by so much at each of `values`, in order. `best` is the best fit that was met."""

    values: Array
    falls: Array
    ends: tuple[End, End]
    limits: tuple[float, float]
    best: Maximum


def of_estimate(surface: Surface, optimum: Maximum, index: int) -> Profile:
    coordinates, unit = surface.coordinates, np.eye(len(optimum.z))[index]
    sign = float(np.sign(coordinates.scale[index]))
    ends = [coordinates.nearest_bound(np.full(len(unit), z))[index] for z in (0, np.inf)]
    low, high = sorted(sign * end for end in ends) if coordinates.bounded[index] else (-np.inf, np.inf)

    def measure(z: Array) -> tuple[float, float, Array, Array]:
        return coordinates.estimates(z)[0][index], sign * z[index], sign * unit, np.zeros((len(z), len(z)))

    found = profile(surface, attrs.evolve(optimum, at_bound=optimum.at_bound & (unit == 0)), measure, low, high)
    # A ridge that runs off to a bound, as a * b = 1 does, can be followed only until it is all but there.
    bounds = np.array([coordinates.low[index], coordinates.high[index]])
    reached = np.abs(found.limits - bounds) < 1e-4 * np.abs(optimum.point.estimates[index] - bounds)
    lower, upper = (End.AT_LIMIT if near and end is not End.CLOSED else end for end, near in zip(found.ends, reached))
    return attrs.evolve(found, ends=(lower, upper))


def profile(surface: Surface, optimum: Maximum, measure: Measure, low: float, high: float) -> Profile:
    """Out to each end of the 95% interval. The position can go from `low` to `high`."""
    measured = measure(optimum.z)
    assert measured is not None
    first = Stop(optimum, *measured)
    sides = [_walk(surface, first, measure, side, limit) for side, limit in ((-1, low), (1, high))]
    stops = sorted([first, *sides[0][0], *sides[1][0]], key=lambda stop: stop.value)
    return Profile(
        values=np.array([stop.value for stop in stops]),
        falls=np.array([stop.optimum.value - optimum.value for stop in stops]),
        ends=(sides[0][1], sides[1][1]),
        limits=((sides[0][0] or [first])[-1].value, (sides[1][0] or [first])[-1].value),
        best=min((stop.optimum for stop in stops), key=lambda one: one.value),
    )


def _walk(surface: Surface, first: Stop, measure: Measure, side: int, limit: float) -> tuple[list[Stop], End]:
    """Newton's method on the root of twice the fall, which is nearly linear in the position. It ends at the end."""
    stops, inside, outside, now, longest = list[Stop](), first, None, first, _LONGEST
    for _ in range(80):
        root = np.sqrt(2 * max(now.optimum.value - first.optimum.value, 0))
        if abs(root - Z95) < 2e-5 or (outside and abs(outside.position - inside.position) < 1e-7):
            return stops, End.CLOSED
        if outside is None and side * (limit - now.position) < 1e-5:
            return stops, End.AT_LIMIT
        if outside is None and abs(now.position - first.position) > _FARTHEST:
            return stops, End.OPEN
        _, slope, curve = _tangent(surface, now)
        rise = min(Z95 - root, _STRIDE)
        step = (
            rise * root / (side * slope) if root > 0.05 and side * slope > 0 else rise / np.sqrt(max(abs(curve), 1e-8))
        )
        target = now.position + side * np.clip(step, -longest, longest)
        if outside and not side * inside.position < side * target < side * outside.position:
            target = (inside.position + outside.position) / 2
        target = side * min(side * target, side * limit)
        stop = _stop(surface, now, measure, target)
        if stop is None:
            if (longest := abs(target - now.position) / 3) < 1e-6:
                break
            now = inside
            continue
        stops.append(now := stop)
        longest = min(2 * longest, _LONGEST)
        if stop.optimum.value - first.optimum.value > Z95**2 / 2:
            outside = stop
        else:
            inside = stop
    return [*stops, inside], End.LOST


def _tangent(surface: Surface, stop: Stop) -> tuple[Array, float, float]:
    """How the best fit moves with the position, and the value's slope and curvature along that."""
    optimum = stop.optimum
    _, gradient, hessian, _ = surface.local(optimum.z, optimum.point)
    across = np.where(optimum.at_bound, 0, stop.gradient)
    across /= max(across @ across, 1e-300)
    slope, level = float(gradient @ across), free_directions(stop.gradient[None], optimum.at_bound)
    hessian = hessian + optimum.learnt - slope * stop.hessian  # the slope is the multiplier of the position
    curvatures, axes = np.linalg.eigh(level.T @ hessian @ level)
    along = across - level @ axes @ (across @ hessian @ level @ axes / np.maximum(np.abs(curvatures), _STEADYING))
    return along, float(gradient @ along), float(along @ hessian @ along)


def _stop(surface: Surface, now: Stop, measure: Measure, target: float) -> Stop | None:
    """The best fit at about this position.

    A curved level of the quantity is followed by its tangent planes, with its curvature in the objective.
    """
    for _ in range(6):
        along, slope, curve = _tangent(surface, now)
        slope += curve * (target - now.position)
        move = along * (target - now.position)
        start = surface.moved(now.optimum, now.optimum.z + move) if np.abs(move).max() < 3 * _LONGEST else None
        if start is None:
            return None
        steadying = _STEADYING * np.eye(len(move)) * now.hessian.any()
        curved = attrs.evolve(surface, anchor=now.optimum.z, stiffness=steadying - slope * now.hessian)
        optimum = curved.settle(start, now.gradient[None], 1e-8)
        if not optimum.converged or (measured := measure(optimum.z)) is None:
            return None
        before, now = now, Stop(optimum, *measured)
        _, gradient, hessian, _ = surface.local(optimum.z, optimum.point)
        level = free_directions(now.gradient[None], optimum.at_bound)
        hessian = level.T @ (hessian + optimum.learnt + curved.stiffness) @ level
        if not before.hessian.any() or newton_gain(gradient @ level, hessian) < 1e-4:
            return now
    return None
