"""Every maximum of a likelihood that can be found from a rough start, best first."""

from collections.abc import Iterator, Sequence
from itertools import chain

import attrs
import numpy as np

from lifecycle import progress
from lifecycle.arrays import Array
from lifecycle.engine.likelihood.state_space import StateSpace
from lifecycle.solvers.likelihood.barrier import Barrier, margins_of, rules_in_the_way
from lifecycle.solvers.likelihood.coordinates import Coordinates
from lifecycle.solvers.likelihood.laplace import Laplace
from lifecycle.solvers.likelihood.maximum import Maximum, Surface, free_directions

SAME = 1e-3  # optima whose log likelihoods are this close count as one
_SLACKS = (0.2, 0.04, 0.008, 0.0016, 3e-4, 1e-5)
_STIFFNESS = 0.1  # of the pull towards the start while the likelihood is eased: about a factor of 20 is free
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_REVIVALS = 100


@attrs.frozen(eq=False)
class Maxima:
    """`found` are distinct and best first. At the `unbounded` ones, the likelihood rises without limit."""

    surface: Surface
    found: list[Maximum]
    unbounded: list[Maximum]
    starts: int
    agreeing: int  # the starts that reached the best

    def with_start(self, start: Maximum) -> "Maxima":
        """With the optimum that this start leads to, unless the likelihood is unbounded there."""
        end = self.surface.settle(start)
        if _is_unbounded(self.surface, end):
            return self
        return attrs.evolve(self, found=_distinct([*self.found, end]), agreeing=0)


def search(space: StateSpace, coordinates: Coordinates, starts: Sequence[Array], scattered: int) -> Maxima:
    """From each of `starts`, and from so many more `scattered` about the first; with those, from each error's absence.

    Until two starts agree on a maximum, up to three times as many are scattered, ever more widely.
    """
    surface, random = Surface(Laplace(space), coordinates), np.random.default_rng(0)
    given, ends, tried = [coordinates.of(start) for start in starts], list[Maximum](), 0
    with progress.task("Fitting", len(given) + scattered) as advance:
        while tried < len(given) + scattered * (1 if _is_confirmed(ends) else 3):
            if tried < len(given):
                z = given[tried]
            else:
                width = 1 + (tried - len(given)) // scattered
                z = _surviving(surface, coordinates.tidy(given[0] + width * random.normal(size=len(given[0]))), random)
            # Without noise, a run from rough values strays so far from the data that it misleads.
            end = _from(surface, z, eased=not space.normals and tried % 2 == 0)
            if end is None and tried < len(given):
                end = _from(surface, _surviving(surface, z, random), eased=True)
            if end and not end.converged:
                surface, end = _along_rules(surface, end)
            if end:
                ends.append(end)
            tried += 1
            advance(tried <= len(given) + scattered)
    reached = [end.value for end in ends]
    if ends and scattered:
        ends += _without_each_error(surface, min(ends, key=lambda end: end.value))
    unbounded = [end for end in ends if _is_unbounded(surface, end)]
    found = _distinct([end for end in ends if end not in unbounded])
    agreeing = sum(abs(value - found[0].value) < SAME for value in reached) if found else 0
    return Maxima(surface, found, _distinct(unbounded), tried, agreeing)


def _is_confirmed(ends: list[Maximum]) -> bool:
    best = sorted(ends, key=lambda end: end.value)[:2]
    return len(best) == 2 and any(end.converged for end in best) and best[1].value < best[0].value + SAME


def _distinct(ends: list[Maximum]) -> list[Maximum]:
    """Of equal ones the first is kept, since it came from the user's own start, unless it did not converge."""
    kept: list[Maximum] = []
    for end in sorted(ends, key=lambda end: not end.converged):
        same = [index for index, other in enumerate(kept) if abs(end.value - other.value) < SAME]
        if not same:
            kept.append(end)
        elif end.converged and end.value < kept[same[0]].value - SAME / 100:
            kept[same[0]] = end
    return sorted(kept, key=lambda end: end.value)


def _from(surface: Surface, z: Array, *, eased: bool) -> Maximum | None:
    """By way of the eased likelihood if that is asked for, or if the direct way fails."""
    end = None
    if not eased and (point := surface.at(z)) and not surface.likelihood.dies(point.terms):
        end = surface.settle(Maximum.starting(z, point))
        if end.converged:
            return end
    point = Laplace(surface.likelihood.space, _SLACKS[0])(surface.coordinates.estimates(z)[0])
    start = None if point is None else _tightened(surface, Maximum.starting(z, point))
    if start is None and end is None and (point := surface.at(z)):
        start = Maximum.starting(z, point)
    return min(filter(None, [end, start and surface.settle(start)]), key=lambda one: one.value, default=None)


def _along_rules(surface: Surface, end: Maximum) -> tuple[Surface, Maximum]:
    """A search that a rule has stopped goes on with ever weaker barriers, the last of which stays."""
    space, coordinates = surface.likelihood.space, surface.coordinates
    rules = rules_in_the_way(space, end.point.estimates, coordinates.estimates(end.z)[1])
    if not rules.size:
        return surface, end
    slopes = margins_of(space, end.point.estimates)[1]
    units = coordinates.estimates(end.z)[1] * ~end.at_bound
    inward = np.sign((slopes[rules] * units).sum(axis=0))
    walled, now = surface, attrs.evolve(end, z=end.z + 0.02 * inward)
    for weight in _BARRIERS:
        walled = Surface(Barrier(space, weight, rules), coordinates)
        if (moved := walled.moved(now, now.z)) is None:
            return surface, end
        now = walled.settle(moved)
    return walled, now


def _surviving(surface: Surface, z: Array, random: np.random.Generator) -> Array:
    """This start, or else the nearest that is found from which a run without noise could have given the data."""
    units = np.concatenate([np.eye(len(z)), -np.eye(len(z))])
    singly = (z + distance * unit for distance in (0.3, 1, 2, 4, 7, 11) for unit in random.permutation(units))
    jointly = (z + random.normal(size=len(z)) * (1 + 6 * count / _REVIVALS) for count in range(_REVIVALS))
    trials = map(surface.coordinates.tidy, chain([z], singly, jointly))
    return next((trial for trial in trials if surface.likelihood.runs(surface.coordinates.estimates(trial)[0])), z)


def _tightened(surface: Surface, start: Maximum) -> Maximum | None:
    """Fit with less and less slack, until the model itself does about as well."""
    space, anchor = surface.likelihood.space, start.z
    # Without the determinant, an sd would shrink to nothing while the slack explained the data.
    spreads = [] if space.normals else sorted(frozenset().union(*space.layout.spreads.values()))
    basis, true = free_directions(np.eye(len(anchor))[spreads], start.at_bound), None
    for slack in _SLACKS:
        easy = Surface(Laplace(space, slack), surface.coordinates, anchor, _STIFFNESS * np.eye(len(anchor)))
        if (moved := easy.moved(start, start.z)) is None:
            break
        start = easy.descend(moved, basis, 1e-3, 40)
        true = surface.moved(start, start.z) or true
        if true and true.z is start.z and (space.normals or true.value < start.value + space.rows):
            break
    return true


def _without_each_error(surface: Surface, best: Maximum) -> Iterator[Maximum]:
    """The optima, if there are any, at which one of several errors vanishes. A search seldom finds them by itself."""
    spreads = surface.likelihood.space.layout.spreads
    for index in sorted(frozenset().union(*spreads.values())):
        alone = all(index in own for own in spreads.values())
        if alone or best.at_bound[index] or surface.coordinates.low[index] != 0:
            continue
        # An error that had vanished must come back to take this one's place.
        held, back = np.eye(len(best.z))[[index]], best.at_bound & (best.z < 1)
        now = attrs.evolve(best, z=best.z + 5 * back, at_bound=best.at_bound & ~back)
        for share in (0.2, 0.02):
            estimates = surface.coordinates.estimates(now.z)[0]
            estimates[index] = share * best.point.estimates[index]
            if (moved := surface.moved(now, surface.coordinates.of(estimates))) is None:
                break
            now = surface.descend(moved, free_directions(held, moved.at_bound), 1e-6, 30)
        else:
            if now.point.gradient[index] > 0 or now.value < best.value:
                yield surface.settle(now)


def _is_unbounded(surface: Surface, end: Maximum) -> bool:
    """Whether its height is only that of the least sd that is allowed."""
    space = surface.likelihood.space
    if not any(end.at_bound[index] or end.z[index] < 0.5 for own in space.layout.spreads.values() for index in own):
        return False
    wider = surface.likelihood(end.point.estimates, end.point, least=10)
    return wider is not None and wider.value > end.value + 1
