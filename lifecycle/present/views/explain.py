from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from lifecycle.analysis.dynamics.explain import Explanation, TimelineEntry
from lifecycle.analysis.result import NO_INITIAL
from lifecycle.present.blocks import Block, Heading, cell, facts, number, title
from lifecycle.present.words import Units, joined
from lifecycle.solvers.family import calendar_of


def view(result: Explanation) -> list[Block]:
    pieces: list[Block] = [*title(result.name, result.order, result.census)]
    if result.description:
        pieces.append(result.description)
    pieces.append(Heading("The year" if result.span == 1 else f"The cycle of {result.span} years"))
    pieces.append(facts(*((_label(step), _doing(step)) for step in result.timeline)))
    ties = [
        f"{e['later']} is {e['kind'].replace('_', ' ')} {e['earlier']}" for e in result.edges if e["kind"] != "during"
    ]
    if ties:
        pieces.append(f"In every order, {'; '.join(ties)}.")
    if not result.movable:
        pieces.append("No event may change place.")
    elif set(result.movable) != set(result.order):
        pieces.append(f"In other orders, only {joined(list(result.movable))} may change place.")
    if result.population != "N":
        pieces.append(f"Every total counts {result.population}.")
    uncertain = {name: _keys(keys) for name, keys in result.uncertain.items()}
    sections = {
        "Parameters": {name: Units.of(result).amount(_exact(result, name), name) for name in result.parameters},
        "Uncertain parameters": uncertain | dict.fromkeys(result.drawn, "from the table of draws"),
        "Noise": {name: _keys(keys) for name, keys in result.noise.items()},
        "Outputs": result.outputs,
        "Observations": {name: _observed(keys) for name, keys in result.observe.items()},
        "Initial state": {**(result.initial or {}), **(result.history or {})},
    }
    for heading, entries in sections.items():
        pieces += [Heading(heading), facts(*entries.items())] if entries else []
    if result.initial:
        return pieces
    stages = f"Stages: {cell(result.stages)}. " if len(result.stages) > 1 else ""
    return [*pieces, stages + NO_INITIAL]


def _keys(keys: Mapping[str, Any]) -> str:
    return "; ".join(f"{key} {cell(value)}" for key, value in keys.items())


def _exact(result: Explanation, name: str) -> str:
    value, calendar = result.parameters[name], calendar_of(result._batch.cycle, name)
    if calendar:
        return f"{calendar.date(value)} (t = {number(value)})"
    return ", ".join(f"{number:.12g}" for number in (value if isinstance(value, list) else [value]))


def _observed(keys: Mapping[str, Any]) -> str:
    spread = (f"{key} {cell(value)}" for key, value in keys.items() if key not in ("of", "law", "distribution"))
    return "; ".join([keys["of"], keys["law"], *spread])


def _label(step: TimelineEntry) -> str:
    years = "" if step.in_years is None else f", {in_years(step.in_years)}"
    return f"{'  ' if step.during else ''}{step.event} ({'season' if step.method else step.type}{years})"


def in_years(years: Sequence[int]) -> str:
    """Such as "years 1 to 3 and 5"."""
    runs = [[year for _, year in run] for _, run in groupby(enumerate(years), lambda pair: pair[1] - pair[0])]
    words = [word for run in runs for word in (map(str, run) if len(run) < 3 else [f"{run[0]} to {run[-1]}"])]
    return f"year{'s' * (len(years) > 1)} {joined(words)}" if years else "in no year"


def _doing(step: TimelineEntry) -> str:
    if step.opens is None or step.closes is None:
        when = f"{step.dates[0]} to {step.dates[1]}: " if step.dates else ""
        return f"{when}{step.equation}" + (f" ({step.method})" if step.method else "")
    opens, closes = step.dates or (f"t = {number(step.opens)}", number(step.closes))
    return f"{'at ' + opens if step.opens == step.closes else f'from {opens} to {closes}'}: {step.equation}"
