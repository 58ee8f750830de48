"""Chooses the native kernel, if any, that evaluates a step of the map."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from lifecycle.arrays import Array
from lifecycle.engine.tangents import tangent
from lifecycle.engine.year import Key, is_formula
from lifecycle.engine.year_program import YearProgram
from lifecycle.formula.graph import Expr
from lifecycle.formula.recurrence import Runner
from lifecycle.formula.runner import CompileBudget

# One kernel serves any of these where the others cost little more.
_USUAL: tuple[Key, ...] = ("next", "census", "yield", "floored", "shortfall")
_LEAST_CALLS = 200  # that an analysis is taken to make of a year with a solver in it


class Demand(NamedTuple):
    """Calls of so many `lanes`, among which are so many `orders`: those `now`, and those known to lie `ahead`."""

    lanes: int
    orders: int
    now: int
    ahead: float


@attrs.frozen(eq=False)
class YearKernel:
    """`places` are those of the results that were asked for, among its records. It differentiates along `moving`."""

    program: YearProgram
    run: Runner
    places: list[int]
    moving: tuple[Expr, ...]

    def evaluate(self, values: Mapping[Expr, Array], lanes: int) -> list[Array]:
        values = self._at_rest | dict(values)
        values |= {leaf: values[leaf][None] for leaf in self.run.step.yearly}
        return [record[0] for record in self.run(values, 1, lanes, self.places)[1]]

    def scan(self, values: Mapping[Expr, Array], states: Array, lanes: int) -> list[Array]:
        count, state = states.shape[1], self.program.state
        if self.program.any_order:  # a block of lanes that holds few orders runs few events
            spread = {leaf: a.repeat(count, axis=1) if a.shape[1] > 1 else a for leaf, a in values.items()}
            records = self.evaluate(spread | {state: np.tile(states, lanes)}, lanes * count)
            return [record.reshape(-1, lanes, count) for record in records]
        # The states take the place of years, so each lane's constants are worked out once.
        fed = {state: states.T[..., None], tangent(state): np.zeros((count, state.size, 1))}
        records = self.run(self._at_rest | dict(values) | fed, count, lanes, self.places)[1]
        return [record.transpose(1, 2, 0) for record in records]

    @property
    def _at_rest(self) -> dict[Expr, Array]:
        return self.program.cached(
            ("at rest", self.moving), lambda: {tangent(leaf): np.zeros((leaf.size, 1)) for leaf in self.moving}
        )


def kernel_for(
    program: YearProgram, budget: CompileBudget, keys: tuple[Key, ...], moving: tuple[Expr, ...], demand: Demand
) -> YearKernel | None:
    """None for as long as the job does not repay compiling."""
    choose = _with_solver if program.size().solves else _without_solver
    if (form := choose(program, budget, keys, moving, demand)) is None:
        return None

    def build() -> YearKernel | None:
        made, along = form
        run, places = program.kernel(made, along).compiled(), [made.index(key) for key in keys]
        places += [len(made) + place for place in places if moving]
        return None if run is None else YearKernel(program, run, places, along)

    return program.cached(("year kernel", form, keys, bool(moving)), build)


Form = tuple[tuple[Key, ...], tuple[Expr, ...]]  # a kernel's keys, and what it differentiates along


def _without_solver(
    program: YearProgram, budget: CompileBudget, keys: tuple[Key, ...], moving: tuple[Expr, ...], demand: Demand
) -> Form | None:
    """Such a year compiles quickly, so each use has its own kernel."""
    usual = ("shortfall" in keys or "floored" in keys) and set(keys) <= set(_USUAL)
    form = _USUAL if usual else keys, moving
    size = program.size(floors=usual or "growth" in keys, tangents=bool(moving))
    seconds = program.numpy_seconds(size, demand.lanes, demand.orders)
    return form if budget.repays(size, demand.now * seconds, demand.ahead * seconds, use=form) else None


def _with_solver(
    program: YearProgram, budget: CompileBudget, keys: tuple[Key, ...], moving: tuple[Expr, ...], demand: Demand
) -> Form | None:
    """One kernel has every result and every derivative, and serves all analyses.

    Values alone get a second one, once working out unwanted derivatives has cost as much as compiling it would.
    Formulas are left to be worked out from its results.
    """
    if any(map(is_formula, keys)):
        return None
    lean, full = program.size(floors=True), program.size(floors=True, tangents=True)
    made = _USUAL if program.any_order and set(keys) <= set(_USUAL) else program.keys
    if not moving:
        wasted = full.native_seconds(demand.lanes) - lean.native_seconds(demand.lanes)
        if not full.compilable:
            wasted = program.numpy_seconds(lean, demand.lanes, demand.orders)
        if budget.repays(lean, demand.now * wasted, demand.ahead * wasted, use=made):
            return made, ()
    seconds = program.numpy_seconds(full if moving else lean, demand.lanes, demand.orders)
    ahead = demand.ahead * seconds + _LEAST_CALLS * lean.numpy_seconds(2)
    repays = budget.repays(full, demand.now * seconds, ahead, use=made)
    return (made, (program.state, *program.inputs)) if repays else None
