"""Which entries explain the difference in growth rate between two matrices: a fixed life table response experiment."""

from typing import Any

import attrs
import numpy as np

from lifecycle.analysis.demography.linear_year import LinearYear
from lifecycle.arrays import Array
from lifecycle.errors import located
from lifecycle.model.labelled import Labelled, numbered
from lifecycle.solvers.perron import Spectrum


@attrs.frozen(kw_only=True, eq=False)
class ReferenceMatrix:
    """The matrix that another is compared with, in that one's order of stages."""

    name: str
    matrix: Array
    growth_rate: float


def compared(
    year: LinearYear, growth_rate: float, other: LinearYear, name: str, undefined: dict[str, str], notes: list[str]
) -> dict[str, Any]:
    """The contribution of entry (i, j) is (a(i, j) - b(i, j)) times the sensitivity of λ to it at (A + B) / 2.

    Their sum approximates λ(A) - λ(B), with an error of the third order in the differences.
    """
    names = None if other.stages == numbered(len(other.stages)) else other.stages
    with located(name):
        values = Labelled(other.annual, names, names).ordered(year.stages, "the matrix analysed").values
    reference = ReferenceMatrix(name=name, matrix=values, growth_rate=Spectrum(values).radius)
    notes += other.notes
    mean = Spectrum((year.annual + values) / 2)
    if not mean.radius or mean.pair is None:
        undefined["contributions"] = "the growth rate of the mean matrix is zero or repeated, so it has no derivatives."
        return {"against": reference}
    w, v = mean.pair
    contributions = (year.annual - values) * np.outer(v, w) + 0.0
    total, difference = contributions.sum(), growth_rate - reference.growth_rate
    if abs(total - difference) > 0.05 * np.abs(contributions).sum() + 1e-12:
        notes.append(
            f"The contributions sum to {total:.4g}, but the growth rates differ by {difference:.4g}. The matrices are "
            "too far apart for this first-order account to be more than a guide."
        )
    return {"against": reference, "contributions": contributions}
