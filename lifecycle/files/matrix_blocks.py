"""Matrices as blocks of rows: beside columns of labels, under titles, or side by side."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise

import attrs

from lifecycle.errors import InputError
from lifecycle.files.cells import is_text, is_value
from lifecycle.files.columns import Columns
from lifecycle.files.entries import MatrixEntry
from lifecycle.files.grid import SPACES, CellGrid, Row, tidy, title_above
from lifecycle.files.groups import Group, described, filled, grouped, is_label, may_label, names_groups
from lifecycle.files.matrix_layout import is_numeric, labelled, matrix_in
from lifecycle.model.labelled import Labelled, positions

_MOST_LABELS = 60  # columns that are tried as the stages' names


def beside_labels(table: Columns) -> list[MatrixEntry]:
    """Each row is a stage of one model, and other columns say of which."""
    stage, values = _named_columns(table) or _unnamed_columns(table)
    size, count = len(values), len(table.rows)
    spare = [column for column in range(len(table.names)) if column != stage and column not in values]
    if size < 2 or count < size or not all(any(is_value(row.cells[c]) for c in values) for row in table.rows):
        return []
    labels = [column for column in spare if may_label(table, column)]
    if stage is None:
        groups = _runs(table, labels, size)
    else:
        groups = grouped(table, table.cells(stage), labels) or _repeats(table, table.cells(stage), size)
    # One matrix is left to the reader of those, unless it has more columns of labels than that expects.
    if len(groups) == 1 and (len(spare) < 2 or len(groups[0].facts) < 2 or not all(table.names[c] for c in spare[1:])):
        return []
    turned = stage is not None and table.names[stage].casefold().startswith("from")
    cautions = ('its rows are headed "from". If they are the stages left, it needs transpose.',) * turned
    return [MatrixEntry(group.facts, {"A": partial(_block, table, group, stage, values)}, cautions) for group in groups]


def _named_columns(table: Columns) -> tuple[int, list[int]] | None:
    """A column whose cells are the headings of others, and those others."""
    width = len(table.names)
    for stage in (c for c in range(width) if c < _MOST_LABELS or c == width - 1):
        if stage and table.names[stage].isdecimal():
            continue  # a numbered stage's own entries, which may happen to be whole
        names = list(dict.fromkeys(table.cells(stage)))
        if not 2 <= len(names) < width or None in (places := positions(names, table.names)):
            continue
        values = sorted(place for place in places if place is not None)
        numeric = [c for c in range(width) if c != stage and table.names[c] and not is_label(table, c)]
        # A square table may repeat its stages' names, as for two sexes.
        if stage not in values and not len(values) < len(numeric) == len(table.rows) == numeric[-1] - stage:
            return stage, values
    return None


def _unnamed_columns(table: Columns) -> tuple[int | None, list[int]]:
    """The columns of numbers, and the one whose labels repeat with as many rows."""
    columns, count = range(len(table.names)), len(table.rows)
    numbering = [c for c in columns if _numbers_rows(table, c)]
    values = [c for c in columns if c not in numbering and not is_label(table, c)]
    size = len(values)
    if size < 2 or count % size or count == size:
        return None, []
    spare = [c for c in columns if c not in values]
    cycles = [c for c in spare if len(set(cells := table.cells(c))) == size and cells == cells[:size] * (count // size)]
    cycles = [c for c in cycles if not names_groups(table.names[c])]
    if len(cycles) == len(spare) == 0:
        return None, []
    return max(cycles, key=lambda c: is_label(table, c), default=None), values


def _numbers_rows(table: Columns, column: int) -> bool:
    heading = table.names[column].casefold()
    counter = heading in ("i", "x", "row", "stage", "class", "age", "to") or (not heading and any(table.names))
    return counter and all(row.cells[column].isdecimal() for row in table.rows)


def _runs(table: Columns, labels: list[int], size: int) -> list[Group]:
    """With no names of stages, a matrix ends where its labels change."""
    keys = list(zip(*(filled(table, column) for column in labels)))
    runs = [list(rows) for _, rows in groupby(range(len(keys)), keys.__getitem__)]
    return described(table, runs, labels, labels) if all(len(rows) == size for rows in runs) else []


def _repeats(table: Columns, names: list[str], size: int) -> list[Group]:
    """With no labels, a matrix ends where the stages start again."""
    blocks = [list(range(start, min(start + size, len(names)))) for start in range(0, len(names), size)]
    whole = all(len({names[row] for row in rows}) == size for rows in blocks)
    return described(table, blocks, [], []) if whole else []


def _block(table: Columns, group: Group, stage: int | None, values: list[int]) -> Labelled:
    rows = [table.rows[row] for row in group.rows]
    cells = [[row.cells[column] for column in values] for row in rows]
    names = None if stage is None else [row.cells[stage] for row in rows]
    places = [f"{table.unit} {row.line}, " for row in rows]
    headings = [table.names[column] for column in values]
    return labelled(cells, names, headings if any(headings) else None, "matrix", table.notation, places)


@attrs.frozen
class _Block:
    title: str
    header: Row | None
    body: list[Row]
    separator: str

    def read(self, first: "_Block") -> Labelled:
        """A header that is given once, above the first block, serves the rest."""
        fits = len(self.body[0].cells) == len(first.body[0].cells) and self.body[0].line != first.body[0].line
        header = self.header or (first.header if fits else None)
        return matrix_in(CellGrid([*([header] if header else []), *self.body], self.separator), "matrix")


def under_titles(grid: CellGrid, *, beyond_doubt: bool = False) -> list[MatrixEntry]:
    """Blocks that are set apart by words or blanks. `beyond_doubt` takes only square ones that each have a heading."""
    blocks = sorted((block for strip in _strips(grid) for block in _blocks(strip)), key=lambda b: b.body[0].line)
    if len(blocks) < 2:
        return []
    loads = [partial(block.read, blocks[0]) for block in blocks]
    shapes = []
    for load in loads[:50]:
        try:
            shapes.append(load().values.shape)
        except InputError:  # it is told to whoever chooses this one
            continue
    headed = all(block.title or block.header for block in blocks)
    squares = [height == width for height, width in shapes]
    seasons = sorted(height for height, _ in shapes) == sorted(width for _, width in shapes)
    if beyond_doubt and not (headed and len(squares) > 1 and all(squares)):
        return []
    if not shapes or not (seasons or (headed and any(squares))):
        return []
    return [MatrixEntry({"name": b.title or str(n)}, {"A": load}) for n, (b, load) in enumerate(zip(blocks, loads), 1)]


def _strips(grid: CellGrid) -> list[CellGrid]:
    """The parts of a sheet that lie between empty columns."""
    width = max(len(row.cells) for row in grid.rows)
    used = [any(column < len(row.cells) and row.cells[column] for row in grid.rows) for column in range(width)]
    spans = [list(columns) for filled_in, columns in groupby(range(width), used.__getitem__) if filled_in]
    if sum(len(span) > 1 for span in spans) < 2:
        return [grid]
    return [tidy(((row.line, row.cells[s[0] : s[-1] + 1]) for row in grid.rows), grid.separator) for s in spans]


def _blocks(grid: CellGrid) -> list[_Block]:
    pieces = list(_pieces(grid.rows))
    tops = [above[-1].cells for above, _ in pieces if above]
    blocks: list[_Block] = []
    end = 0
    for above, body in pieces:
        # One header for all the blocks may stand above the first one's title.
        nearest = above[-1:] if blocks else above[:-3:-1]
        header = next((row for row in nearest if _is_header(row.cells, body, tops, grid.separator)), None)
        title = title_above(grid, [row for row in above if row is not header], end, body[0].line)
        if header and len(header.cells) == len(body[-1].cells) and _corners_differ(header.cells, tops):
            title, header = header.cells[0], Row(header.line, ["", *header.cells[1:]])
        blocks.append(_Block(title, header, body, grid.separator))
        end = body[-1].line
    return blocks


def _pieces(rows: list[Row]) -> Iterator[tuple[list[Row], list[Row]]]:
    """Each run of adjacent rows of numbers, with the other rows above it."""
    above: list[Row] = []
    body: list[Row] = []
    widths = {len(row.cells) for row, below in pairwise(rows) if _has_entries(row) and _has_entries(below)}
    stages = {row.cells[0] for row in rows if is_text(row.cells[0]) and _has_entries(row)}
    for row, below in zip(rows, [*rows[1:], None]):
        gappy = row.cells[0] in stages and any(map(is_value, row.cells))
        entries = (gappy or _has_entries(row)) and not _numbers_stages(row, below)
        if body and (not entries or (row.line > body[-1].line + 1 and _is_whole(body, row))):
            if len(body) > 1 or len(body[0].cells) in widths:
                yield above, body
                above = []
            body = []
        (body if entries else above).append(row)
    if len(body) > 1 or (body and len(body[0].cells) in widths):
        yield above, body


def _is_whole(body: list[Row], following: Row) -> bool:
    """Whether a gap after these rows ends the matrix, and is not just a blank line in it."""
    first = body[0].cells
    lacking = sum(map(is_value, first)) - len(body)
    return (
        lacking <= 0
        or len(following.cells) != len(first)
        or (lacking == 1 < len(body) and following.cells[0] == first[0])
    )


def _has_entries(row: Row) -> bool:
    start = row.cells[:20]
    return is_numeric(start) and sum(map(is_value, start)) >= 2


def _numbers_stages(row: Row, below: Row | None) -> bool:
    """A header of 1, 2, 3 above a row that is labelled 1."""
    count = len(below.cells) - 1 if below else 0
    numbers = row.cells[-count:]
    if below is None or count < 2 or len(row.cells) < count or below.cells[0] != numbers[0]:
        return False
    return any(numbers == [str(number) for number in range(start, start + count)] for start in (0, 1))


def _is_header(cells: list[str], body: list[Row], tops: Sequence[list[str]], separator: str) -> bool:
    if _numbers_stages(Row(0, cells), body[0]) or (not cells[0] and len(cells) == len(body[0].cells)):
        return True
    if sum(map(is_text, cells)) < 2 or len(cells) < sum(map(is_value, body[-1].cells)) - 1:
        return False
    if separator != SPACES:
        return True
    # Between spaces a title is several cells too, but it neither recurs nor names the rows.
    numbered = all(re.search(r"\d", cell) for cell in cells)
    return numbered or sum(top[-2:] == cells[-2:] for top in tops) > 1 or any(r.cells[0] in cells for r in body)


def _corners_differ(cells: list[str], tops: Sequence[list[str]]) -> bool:
    """Whether the header's first cell is the block's title."""
    return bool(cells[0]) and len({top[0] for top in tops if top[1:] == cells[1:]}) > 1
