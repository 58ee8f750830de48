"""The transition event: animals move between stages."""

import operator
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from lifecycle.errors import InputError, shown
from lifecycle.formula import graph as g
from lifecycle.model import matrix_sets, symbols, tabulated
from lifecycle.model.arrows import moving, read_arrows
from lifecycle.model.data_files import as_file
from lifecycle.model.effects import Change, Flow
from lifecycle.model.event import Event
from lifecycle.model.labelled import Labelled
from lifecycle.model.projection import ProjectionMatrix, fates
from lifecycle.model.rules import FRACTION, NOT_NEGATIVE
from lifecycle.model.scope import Scope
from lifecycle.model.values import Entry, check_flags, exactly_one, given, key, only_with


@attrs.frozen(repr=False)
class Transition(Event):
    """Moves animals between stages.

    `matrix`: `matrix @ n`, where the column is the stage left and the row the stage reached. Entries may be
    formulas. `advance`: everyone moves up one stage, and the last stage stays only in a `plus_group`.

    `moves`: shares that move all at once, as in { "a -> b" = 0.87 }, while the rest stay. `flows`: with `during`, the
    rates at which animals move through a season, as in { "S -> I" = "beta * I" }. Each is per head of the stage left,
    and per unit of the season's duration.

    `file`: the matrix in a file. `sheet`, `model` and `part` choose within it, as in `read_matrix`; `transpose` is
    for a file whose rows are the stages left; `labels` renames its stages, in the file's order. `life_table`: the
    Leslie matrix of a table, `counted` "pre-breeding" or "post-breeding", with `columns` and `plus_group` as in
    `lifetable`. Stage names in a file or DataFrame are matched with the cycle's, or become the cycle's.

    `matrices`: each year one of these matrices or files, drawn with `probabilities` (equal). A file gives all of
    its models that `model` fits; with `counted`, the files hold life tables. A forecast knows which if it is
    `observed`. Deterministic analyses use the mean matrix. With `demographic`, a column holds the chances of one
    animal's fates, so it must have no births and sum to 1 at most.
    """

    type: ClassVar[str] = "transition"

    matrix: Any = attrs.field(default=None, kw_only=True, converter=tabulated.as_matrix)
    file: Any = attrs.field(default=None, kw_only=True, converter=as_file)
    life_table: Any = attrs.field(default=None, kw_only=True, converter=tabulated.as_life_table)
    matrices: Any = attrs.field(default=None, kw_only=True, converter=matrix_sets.as_set)
    probabilities: Any = key()
    observed: bool = key(False)
    counted: Literal["pre-breeding", "post-breeding"] | None = key()
    columns: Any = key()
    sheet: Any = key()
    model: Any = key()
    part: str | None = key()
    transpose: bool = key(False)
    labels: Any = key()
    advance: bool = key(False)
    plus_group: bool = key(False)
    demographic: bool = key(False)
    moves: Mapping[str, Entry] | None = key()
    flows: Mapping[str, Entry] | None = key()

    def check(self) -> None:
        check_flags(self, "advance", "plus_group", "observed", "demographic")
        exactly_one(self, "matrix", "file", "life_table", "matrices", "advance", "moves", "flows")
        for name in given(self, "moves", "flows"):
            if not (isinstance(table := getattr(self, name), Mapping) and table):
                raise InputError(f'{name} is {shown(table)}, but must be a table of arrows: {{ "a -> b" = 0.5 }}.')
        if self.flows is not None:
            self._check_flows()
        only_with(self, "plus_group", "advance", "life_table", "counted")
        for name in ("probabilities", "observed"):
            only_with(self, name, "matrices")
        if isinstance(self.file, tuple):
            raise InputError('file is a list. To draw one of several each year, write matrices = ["a.csv", "b.csv"].')
        if self.demographic and (self.life_table is not None or self.counted is not None):
            raise InputError(
                "a life table's matrix mixes births with survival, so it cannot have demographic noise. "
                "Write it as a mortality, an `advance` and a birth `rate`."
            )
        tabulated.check_options(self)
        self.tables()  # files are read now, so that the event no longer needs them

    def _check_flows(self) -> None:
        if self.during is None:
            raise InputError(
                'flows need a season to act in. Add during = "SEASON", or use `moves` for shares that move at once.'
            )
        if self.at is not None:
            raise InputError("flows need time to act, so they cannot be `at` an instant. Use `window`, or `moves`.")
        if self.demographic:
            raise InputError(
                "flows cannot have demographic noise, since an animal may move many times in one season. "
                "Write them as `moves` with `at`, or leave them and the season without."
            )

    def tables(self) -> list[Labelled]:
        """The matrices that can name the cycle's stages."""
        found = [tabulated.table_of(self)] if self.matrices is None else matrix_sets.members(self)
        return [table for table in found if isinstance(table, Labelled)]

    def act(self, now: Scope) -> Change | Flow:
        if self.flows is not None:
            rates = read_arrows(self.flows, "flows", now, NOT_NEGATIVE)
            return Flow(tuple(rates), g.stack(list(rates.values())))
        if self.advance:
            shift = np.eye(len(now.stages), k=-1)
            shift[-1, -1] = self.plus_group
            return Change(g.matmul(shift, now.n))
        choice = None
        if self.matrices is not None:
            choice, matrices = matrix_sets.choice(self, now), matrix_sets.projections(self, now)
            options = list(zip(map(symbols.noise, choice), matrices))
        elif self.moves is not None:
            options = [(g.ONE, moving(read_arrows(self.moves, "moves", now, FRACTION), now))]
        elif (numbers := tabulated.numbers_of(self, now.stages)) is not None:
            options = [(g.ONE, ProjectionMatrix(numbers, {}))]
        else:
            options = [(g.ONE, ProjectionMatrix.of(self.matrix, now))]
        # A formula that is undefined in a matrix that was not drawn does no harm.
        state = g.add_up((g.times if m.formulas else operator.mul)(picked, m @ now.n) for picked, m in options)
        return Change(g.fill(state, now.n.size), fates(options, now) if self.demographic else None, choice)
