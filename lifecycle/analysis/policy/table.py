"""A solved policy as the columns of its table."""

from typing import Any

import attrs
import numpy as np

from lifecycle.analysis.options.policy_file import COLUMNS
from lifecycle.analysis.policy.solution import GridPolicy


@attrs.frozen(eq=False)
class LabelledTable:
    """`states` and `controls` are the labels of theirs."""

    states: tuple[str, ...]
    controls: tuple[str, ...]
    columns: dict[str, Any]


def policy_columns(policy: GridPolicy, *, with_order: bool) -> LabelledTable:
    problem, solution, outcomes = policy.model.problem, policy.solution, policy.outcomes
    states = tuple(f"state[{v.name}]" if v.name in COLUMNS else v.name for v in policy.model.variables)
    controls = problem.controls.labels(COLUMNS)
    years, size = solution.actions.shape
    nodes, actions, values = np.tile(np.arange(size), years), solution.actions.ravel(), solution.values.ravel()
    values = np.where(np.abs(values) <= 100 * outcomes.process.tolerance, 0, values)  # the linear solver's rounding
    if solution.apart is not None:  # such a state is infinitely far ahead or behind
        values = np.where(solution.apart, np.nan, values)
    columns: dict[str, Any] = {"order": (problem.controls.base.cycle.order,) * len(nodes)} if with_order else {}
    columns |= {} if policy.criterion.horizon is None else {"year": np.repeat(np.arange(1, years + 1), size)}
    columns |= zip(states, policy.grid.nodes()[:, nodes])
    columns |= problem.controls.columns(controls, policy.actions[:, actions])
    columns |= {"yield": outcomes.yields[nodes, actions], "value": problem.objective.sign * values}
    columns |= {"met": outcomes.met[nodes]} if problem.requirements else {}
    return LabelledTable(states, controls, columns)
