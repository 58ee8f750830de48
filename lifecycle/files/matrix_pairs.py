"""Long tables, with a row for each entry: the stage left, the stage reached and the value."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import groupby

from lifecycle import limits
from lifecycle.errors import InputError, listed, shown
from lifecycle.files.cells import bare, is_value
from lifecycle.files.columns import Columns
from lifecycle.files.entries import MatrixEntry, part_named
from lifecycle.files.groups import Group, are_years, filled, grouped, is_label, may_label, names_groups, spelled_alike
from lifecycle.files.matrix_layout import from_entries

_KIND = "(stage|class|state|age|size)?"
_ENDS = (  # the headings of the stage left and the stage reached
    (f"{_KIND}(from|source|origin){_KIND}", f"{_KIND}(to|target|destination|dest){_KIND}"),
    (f"{_KIND}(start|current|now){_KIND}", f"{_KIND}(end|next){_KIND}"),
    ("(stage|class|state|from)t?0?", "fate|to|next(stage|class|state)|(stage|class|state)(next|t1)"),
    ("(stage|class|state)t?1", "(stage|class|state)t?2"),
    ("col|column|j", "row|i"),
)
_VALUES = ("value|val|entry|element|aij|a|x", "rate|probability|prob|p|estimate|est|mean|weight|transition|median")
_COUNTS = re.compile("n|counts?|freq|frequency|number|individuals")
_DEAD = ("dead", "death", "died")


def ends_in(headings: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the stage left and the stage reached."""
    for patterns in _ENDS:
        left, reached = ([c for c, h in enumerate(headings) if re.fullmatch(p, bare(h))] for p in patterns)
        if len(left) == len(reached) == 1:
            return left[0], reached[0]
    return None


def in_pairs(table: Columns) -> list[MatrixEntry]:
    if (ends := ends_in(table.names)) is None:
        return []
    names = spelled_alike([row.cells[column] for row in table.rows for column in ends])
    left, reached = names[::2], names[1::2]
    # "from" and "to" may also be the years that a row's matrix spans, and "stage1" and "stage2" a matrix's columns.
    if are_years(left) or set(left).isdisjoint(reached) or any("." in c and is_value(c) for c in left + reached):
        return []
    spare = [column for column in range(len(table.names)) if column not in ends]
    # Beside numbers, these may be the names of stages, unless just one column is left for the values.
    if is_value(left[0]) and re.fullmatch(r"\w+\d|[ij]", table.names[ends[0]]):
        rest = [table.names[column] for column in spare if table.names[column] and not is_label(table, column)]
        if len(rest) != 1 or not re.fullmatch("|".join(_VALUES), bare(rest[0])):
            return []
        if len(table.rows) == 3 and not _are_indices(left, reached):  # three rows of three are also a square matrix
            return []
    values = _value_columns(table, spare)
    if not values:
        return []
    for row in (row for row, pair in enumerate(zip(left, reached)) if not all(pair)):
        raise InputError(f"{table.unit} {table.rows[row].line} lacks a stage. Name both in every row.")
    pairs = list(zip(reached, left))
    labels = [column for column in spare if column not in values and may_label(table, column)]
    groups = grouped(table, pairs, labels, [column for column in labels if _always_parts(table, column)])
    if groups is None:
        keys = list(zip(pairs, *(filled(table, column) for column in labels)))
        repeated = Counter(keys).most_common(1)[0][0]
        pair, lines = repeated[0], listed((row.line for row, key in zip(table.rows, keys) if key == repeated), 4)
        raise InputError(
            f"the step from {shown(pair[1])} to {shown(pair[0])} is in the {table.unit}s {lines}. Give each once, or "
            "add a column, such as year, that tells the matrices apart."
        )
    order = _stage_order(left, reached)
    limits.at_most("stages", len(order), limits.STAGES, "Merge some of them.")
    dead = {stage for stage in order if stage.casefold() in _DEAD} - set(left)
    loose_ends = sorted((set(left) ^ set(reached)) - dead)
    entries = []
    for group, own in zip(groups, _stages_of(groups, pairs)):
        stages = [stage for stage in order if stage in own and stage not in dead]
        index = {stage: number for number, stage in enumerate(stages)}
        rows = {(index[pairs[r][0]], index[pairs[r][1]]): r for r in group.rows if pairs[r][0] not in dead}
        cautions = [f"its stages were put in the order {listed(stages, 8)}."]
        cautions += ["steps that are not listed were taken as 0."] * (len(rows) < len(stages) ** 2)
        cautions += [f"{shown(stage)} is no stage, so the steps to it were left out." for stage in dead]
        if loose_ends:
            cautions.append(f"check the spelling of {listed(loose_ends, 8)}: no step leads to it, or none from it.")
        for column in values:
            name = " ".join([group.facts["name"]] * (len(groups) > 1) + [table.names[column]] * (len(values) > 1))
            cells = {entry: (row, column) for entry, row in rows.items()}
            load = partial(from_entries, table, cells, len(stages), stages)
            entries.append(
                MatrixEntry({**group.facts, "name": name or group.facts["name"]}, {"A": load}, tuple(cautions))
            )
    return entries


def _are_indices(left: list[str], reached: list[str]) -> bool:
    """Whether they number the stages from 1 with no gap, and give each step once."""
    stages = {*left, *reached}
    return stages == {str(n) for n in range(1, len(stages) + 1)} and len(set(zip(left, reached))) == len(left)


def _value_columns(table: Columns, spare: list[int]) -> list[int]:
    """One that is headed as a value, or else each column of numbers, as a model of its own."""
    numeric = [c for c in spare if table.names[c] and not is_label(table, c) and any(map(is_value, table.cells(c)))]
    for pattern in _VALUES:
        if found := [column for column in numeric if re.fullmatch(pattern, bare(table.names[column]))]:
            return found
    rates = [column for column in numeric if not _COUNTS.fullmatch(bare(table.names[column]))]
    if numeric and not rates:
        raise InputError(
            f"column {shown(table.names[numeric[0]])} counts individuals, but a matrix holds rates per head. Divide "
            'by the number in the stage left, and head the column "value".'
        )
    return [column for column in rates if not may_label(table, column)] or rates


def _always_parts(table: Columns, column: int) -> bool:
    """Two seasons, or survival and births, may have no step in common, and still are not one matrix."""
    cells = set(table.cells(column))
    if {"U", "F"} <= (parts := set(map(part_named, cells))) and None not in parts:
        return True
    return names_groups(table.names[column]) and len(cells) < len(table.rows)


def _stage_order(left: list[str], reached: list[str]) -> list[str]:
    """By number, or else as they appear in the column by which the table is arranged."""
    first, second = sorted((left, reached), key=lambda column: sum(1 for _ in groupby(column)))
    stages = list(dict.fromkeys(first + second))
    found = [re.fullmatch(r"(\D*)(\d{1,9})\+?", stage) for stage in stages]
    numbers = {match[0]: int(match[2]) for match in found if match}
    if len(numbers) == len(stages) and len({match[1] for match in found if match}) == 1:
        return sorted(stages, key=numbers.__getitem__)
    return stages


def _stages_of(groups: list[Group], pairs: list[tuple[str, str]]) -> list[set[str]]:
    """A matrix that lists only some steps may lack a stage in one year. It then has those of its species' others."""
    own = [{stage for row in group.rows for stage in pairs[row]} for group in groups]
    species = [next((v for k, v in group.facts.items() if bare(k).startswith("species")), "") for group in groups]
    kinds = {(name, frozenset(stages)) for name, stages in zip(species, own)}
    return [
        stages
        if len(group.rows) == len(stages) ** 2 > 1
        else stages.union(*(other for kind, other in kinds if kind == name and other & stages))
        for group, name, stages in zip(groups, species, own)
    ]
