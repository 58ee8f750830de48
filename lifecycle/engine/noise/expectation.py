"""One year at every node of a quadrature: the state that each leaves, and the expected values of other results."""

from collections.abc import Sequence

from lifecycle.arrays import Array
from lifecycle.engine.batch import Batch, Values
from lifecycle.engine.noise.demographic import GaussianCounts
from lifecycle.engine.noise.noisy_event import LOG_BIAS
from lifecycle.engine.noise.noisy_year import noisy_graphs
from lifecycle.engine.year import Key
from lifecycle.formula import graph as g
from lifecycle.formula.graph import Expr
from lifecycle.formula.recurrence import Recurrence
from lifecycle.model import symbols

_CHANCE = g.symbol("chance")


class _MeanCounts(GaussianCounts):
    def _counts(self, mean: Expr, chance: Expr) -> Expr:
        return mean


def quadrature_inputs(batch: Batch, keys: Sequence[Key]) -> list[Expr]:
    """The noises and survey errors that a year's `keys` depend on."""
    return symbols.random_inputs(*_graphs(batch.by_year(), keys))


def _graphs(batch: Batch, keys: Sequence[Key]) -> list[Expr]:
    """Forecasts and surveys act as they do in a run. Demographic noise is at its mean."""
    return g.substitute(noisy_graphs(batch.program, ("next", *keys), _MeanCounts), {LOG_BIAS: g.const(0.5)})


class Expectation:
    """The nodes take the place of a recurrence's years, so what does not depend on them is worked out once a lane.

    `batch` goes by year. `varying` are the symbols that differ by node. The whole job has so many `lanes` and `nodes`.
    """

    def __init__(self, batch: Batch, keys: Sequence[Key], varying: Sequence[Expr], lanes: int, nodes: int) -> None:
        def build() -> Recurrence:
            following, *results = _graphs(batch, keys)
            sums = {g.symbol("sum", index, result.size): result for index, result in enumerate(results)}
            carried = {leaf: leaf + g.where(_CHANCE > 0, _CHANCE * result, 0) for leaf, result in sums.items()}
            return Recurrence(carried, [*varying, _CHANCE], [following])

        name = "expectation", tuple(keys), tuple(leaf.serial for leaf in varying)
        self._run = batch.program.cached(name, build).runner(max(lanes, 2), nodes)

    def __call__(self, values: Values, chances: Array, lanes: int) -> tuple[Array, list[Array]]:
        """The next states, with shape (nodes, size, lanes), and each key's expected value.

        `chances` and the varying values have shape (nodes, size, lanes or 1).
        """
        zeros = {leaf: 0 * chances[0, :, :1].repeat(leaf.size, axis=0) for leaf in self._run.step.carried}
        sums, (following,) = self._run(values | zeros | {_CHANCE: chances}, len(chances), lanes)
        return following, list(sums.values())
