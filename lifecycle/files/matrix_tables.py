"""Decides how a grid of cells is laid out: as one matrix, or as several in one of the ways that people keep them."""

import re
from collections import Counter
from contextlib import suppress

from lifecycle import limits
from lifecycle.errors import InputError, listed
from lifecycle.files.cells import is_number, is_text
from lifecycle.files.columns import Columns, commented_header, table_under
from lifecycle.files.compadre import in_flat_table
from lifecycle.files.entries import MatrixEntry, with_parts_joined
from lifecycle.files.grid import CellGrid, Row, tidy
from lifecycle.files.groups import is_label, names_groups
from lifecycle.files.matrix_blocks import beside_labels, under_titles
from lifecycle.files.matrix_layout import matrix_in
from lifecycle.files.matrix_pairs import ends_in, in_pairs
from lifecycle.files.matrix_rows import in_rows, names_entries
from lifecycle.model.labelled import Labelled, positions


def matrices_in(grid: CellGrid, name: str) -> Labelled | list[MatrixEntry]:
    found = in_table(grid)
    if found and (len(found) == 1 or len(found[0].facts) > 1):
        return found
    # Blocks with no columns of labels may still have titles.
    try:
        single = matrix_in(grid, name)
    except InputError:
        if found := with_parts_joined(under_titles(grid)) or found:
            return found
        raise
    square = single.values.shape[0] == single.values.shape[1]
    return with_parts_joined(under_titles(grid, beyond_doubt=square)) or found or single


def refuse_oversized(top: CellGrid) -> None:
    """By a file's first rows. With no labels, titles or gaps to part them, they can only be one matrix."""
    table = _table(top)
    if table is None or _is_familiar(table.names) or table.rows[-1].line - table.rows[0].line >= len(table.rows):
        return
    if max(len(table.rows), len(table.names)) > limits.STAGES + 2:
        plain = all(is_number(cell) for row in table.rows for cell in row.cells)
        if plain and not any(is_label(table, c) for c in range(len(table.names))) and not in_table(top):
            raise InputError(f"it is past the limit of {limits.STAGES:,} stages. Merge some of them.")


def in_table(grid: CellGrid) -> list[MatrixEntry]:
    """The models of one table under one header; none if it is a plain matrix, or no such table."""
    if found := in_flat_table(grid):
        return found
    table = _table(grid)
    if table and _rows_name_columns(table):
        return with_parts_joined(beside_labels(table))
    if table:
        _refuse_life_table(table)
    found = (in_pairs(table) or in_rows(table) or beside_labels(table)) if table else []
    if not found and (turned := _turned(grid)):
        found = in_rows(turned)
    return with_parts_joined(found)


def _rows_name_columns(table: Columns) -> bool:
    """Whether the rows are labelled with the headings, as stages are. A last row may be a footnote."""
    for column in range(min(3, len(table.names))):
        cells = table.cells(column)
        labels = list(set(cells[:-1] if len(cells) > 2 else cells))
        if 1 < len(labels) <= len(table.names) and None not in positions(labels, table.names):
            return True
    return False


def _table(grid: CellGrid) -> Columns | None:
    rows = grid.rows
    width = Counter(len(row.cells) for row in rows[-200:]).most_common(1)[0][0]
    first = next((i for i, row in enumerate(rows[:50]) if len(row.cells) >= width and _has_data(row.cells)), None)
    if first is None:
        return None
    above = [i for i in range(max(first - 3, 0), first) if len(rows[i].cells) >= width - 1 > 0]
    if _is_header(rows[first].cells, rows[first + 1 : first + 2]):
        above = [first]
    if above:
        start = max(above, key=lambda index: (_is_familiar(rows[index].cells), index))
        header, body = rows[start], rows[start + 1 :]
    else:
        body = rows[first:]
        header = commented_header(grid, body[0], names_groups) or Row(0, [""] * len(body[0].cells))
    with suppress(InputError):  # the reader of a single matrix says what is wrong
        return table_under(header, body, grid.separator)
    return None


def _has_data(cells: list[str]) -> bool:
    return any(is_number(cell) or re.match(r"\[[\[ ]*[\d.]+[ ,;]+[\d.]", cell) for cell in cells)


def _is_familiar(cells: list[str]) -> bool:
    return any(map(names_groups, cells)) or ends_in(cells) is not None or names_entries(cells)


def _is_header(cells: list[str], below: list[Row]) -> bool:
    """For a row with numbers in it, which may be the names of stages or years."""
    if not below:
        return False
    over_numbers = any(is_text(cell) and is_number(other) for cell, other in zip(cells, below[0].cells))
    return over_numbers or (_is_familiar(cells) and not _is_familiar(below[0].cells)) or not cells[0]


def _turned(grid: CellGrid) -> Columns | None:
    """A matrix in each column, with the entries' names down the side."""
    width = len(grid.rows[-1].cells)
    rows = [row for row in grid.rows if len(row.cells) == width]
    if width < 2 or not names_entries([row.cells[0] for row in rows]):
        return None
    header, *body = tidy(enumerate(zip(*(row.cells for row in rows)), 1), "").rows
    with suppress(InputError):
        table = table_under(header, body, grid.separator)
        return Columns(table.names, table.rows, table.notation, "column")
    return None


def _refuse_life_table(table: Columns) -> None:
    """It would pass for a matrix if it happened to have as many rows as columns."""
    symbols = [name for name in table.names if re.fullmatch(r"[lspqmb]_?\(?x\)?", name, re.IGNORECASE)]
    if len(symbols) > 1:
        raise InputError(
            f"it has the columns {listed(symbols)}, so it is a life table, not a matrix. Analyse it with `lifetable`, "
            "or in a spec give it as life_table."
        )
