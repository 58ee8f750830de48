"""The records of COMPADRE and COMADRE, and their flat CSV."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

from lifecycle.errors import InputError, shown
from lifecycle.files.brackets import from_brackets
from lifecycle.files.cells import bare, is_missing, readings
from lifecycle.files.entries import Load, MatrixEntry
from lifecycle.files.grid import CellGrid
from lifecycle.model.labelled import Labelled

_FACTS = {
    "SpeciesAuthor": "name",
    "SpeciesAccepted": "species",
    "CommonName": "common_name",
    "MatrixPopulation": "population",
    "MatrixComposite": "composite",
    "MatrixTreatment": "treatment",
    "MatrixStartYear": "start_year",
    "MatrixDimension": "stages",
    "MatrixID": "id",
}
_STEPS = {"ProjectionInterval": "projection interval", "AnnualPeriodicity": "time step (AnnualPeriodicity)"}
FIELDS = (*_FACTS, *_STEPS, "MatrixFec")


def entry_of(record: Mapping[str, str], parts: Mapping[str, Load]) -> MatrixEntry:
    texts = {key: record.get(key, "").removesuffix(".0") for key in FIELDS}
    facts: dict[str, Any] = {
        name: None if is_missing(texts[key]) else texts[key] for key, name in _FACTS.items() if key in record
    }
    facts["name"] = facts.get("name") or facts.get("species") or "unnamed"
    cautions = [
        f"its {words} is recorded as {shown(texts[key])}, not 1 year. Rates are per interval."
        for key, words in _STEPS.items()
        if not is_missing(texts[key]) and 1 not in readings(texts[key]).values()
    ]
    if texts["MatrixFec"] == "No":
        cautions.append("its fecundity was not measured, so its growth rate is not the population's.")
    return MatrixEntry(facts, parts, tuple(cautions))


@lru_cache(maxsize=1024)
def field_named(heading: str) -> str:
    """A heading as the databases spell it, whatever its case and punctuation."""
    return _SPELLINGS.get(bare(heading), heading)


_SPELLINGS = {key.casefold(): key for key in (*FIELDS, "MatrixClassAuthor", "matA", "matU", "matF", "matC")}


def in_flat_table(grid: CellGrid) -> list[MatrixEntry]:
    """The models of a table with a `matA` column, or `matU` and `matF`; none if it has no such columns."""
    headers = ([field_named(cell) for cell in row.cells[:500]] for row in grid.rows[:20])
    found = ((i, names) for i, names in enumerate(headers) if "matA" in names or {"matU", "matF"} <= set(names))
    start, names = next(found, (0, []))
    rows = [row.cells for row in grid.rows[start + 1 :] if names and any(cell.startswith("[") for cell in row.cells)]
    if all(len(cells) == len(names) + 1 for cells in rows):
        names = ["", *names]  # R's row names
    letters = [letter for letter in "AUFC" if f"mat{letter}" in names]
    records = [dict(zip(names, cells + [""] * len(names))) for cells in rows]
    return [entry_of(record, {p: partial(_from_record, record, p) for p in letters}) for record in records]


def _from_record(record: Mapping[str, str], part: str) -> Labelled:
    text = record[f"mat{part}"]
    if not text.startswith("["):
        raise InputError(f"it is {shown(text)}, but must be a matrix in brackets.")
    stages = [name.strip() for name in record.get("MatrixClassAuthor", "")[1:-1].split("||")]
    return from_brackets(text, "matrix", stages)
