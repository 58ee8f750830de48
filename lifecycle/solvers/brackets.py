"""Narrows many brackets at once: to a root of a function, or to the edge of a condition."""

from collections.abc import Callable

import numpy as np

from lifecycle.arrays import Array


def find_roots(
    restrict: Callable[[Array], Callable[[Array], Array]],
    a: Array,
    b: Array,
    fa: Array,
    fb: Array,
    tolerance: float = 3e-16,
) -> Array:
    """Where the function is within `tolerance` of 0, or changes sign. `restrict(indices)` is it for those brackets.

    This is Chandrupatla's method. SciPy has it too, but importing it would double the time of a cold start.
    """
    roots, live = np.empty(len(a)), np.arange(len(a))
    if not live.size:
        return roots
    function, share = restrict(live), np.clip(fa / (fa - fb), 0.05, 0.95)
    floor = np.abs(b - a) * (a * b <= 0)  # about zero, a relative precision is never reached
    with np.errstate(all="ignore"):
        for left in reversed(range(120)):
            x = a + share * (b - a)
            fx = function(x)
            same = (fx > 0) == (fa > 0)
            c, fc = np.where(same, a, b), np.where(same, fa, fb)
            a, fa, b, fb = x, fx, np.where(same, b, a), np.where(same, fb, fa)
            least = 1e-15 * (np.abs(a) + floor) / np.abs(b - a)
            going = (least < 0.5) & (np.abs(fa) > tolerance) & (np.abs(fb) > tolerance) & (left > 0)
            if np.count_nonzero(going) < 0.6 * len(going):
                roots[live], keep = np.where(np.abs(fa) < np.abs(fb), a, b), np.flatnonzero(going)
                if not keep.size:
                    break
                live, a, b, c, fa, fb, fc, least, floor = (v[keep] for v in (live, a, b, c, fa, fb, fc, least, floor))
                function = restrict(live)
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            least = np.minimum(least, 0.5)
            share = np.clip(np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5), least, 1 - least)
    return roots


def find_edges(
    holds: Callable[[Array], Array], inside: Array, outside: Array, rounds: int, points: int = 1
) -> tuple[Array, Array]:
    """Narrower brackets about where a condition first fails, on the way from `inside` to `outside`.

    `holds` is given so many `points` of each bracket in a round, with shape (brackets, points).
    """
    rows, shares = np.arange(len(inside)), np.arange(1, points + 1) / (points + 1)
    for _ in range(rounds if rows.size else 0):
        tried = inside[:, None] + (outside - inside)[:, None] * shares
        first = np.column_stack([holds(tried), np.zeros(len(rows), dtype=bool)]).argmin(axis=1)
        ladder = np.column_stack([inside, tried, outside])
        inside, outside = ladder[rows, first], ladder[rows, first + 1]
    return inside, outside
