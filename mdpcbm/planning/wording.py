"""A plan in plain words."""

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mdpcbm.common.arrays import Floats
from mdpcbm.common.tables import Table, as_columns

if TYPE_CHECKING:
    from mdpcbm.planning.plan import Plan

_UNITS = ("second", "minute", "hour", "day", "week", "month", "year", "cycle", "mile", "revolution")
_SHOWN_LIMITS, _SHOWN_AGES = 12, 24


def number(value: float, digits: int = 4) -> str:
    """Rounded, and without an exponent unless it is very large or small."""
    if value == 0 or not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")


def duration(value: float, label: str, digits: int = 4) -> str:
    unit = label.strip().lower().removesuffix("s")
    if unit in _UNITS:
        return f"{number(value, digits)} {unit}{'s' * (value != 1)}"
    return number(value, digits) + (f" ({label})" if unit != "time" else "")


def per_time(label: str) -> str:
    unit = label.strip().lower().removesuffix("s")
    return f"per {unit}" if unit in _UNITS else f"per unit of {label}"


def paragraphs(lines: Iterable[str]) -> str:
    """Sentences wrapped for a terminal; anything that already has line breaks is left as it is."""
    return "\n".join(line if "\n" in line else textwrap.fill(line, 110, subsequent_indent="  ") for line in lines)


def inspection_ages(plan: "Plan") -> Floats:
    if tables := plan.policy.tables(plan.problem):
        ages = tables[0][1].ages
        return ages[1:] if ages.size > 1 else np.array(plan.waits[:1])
    last = min(plan.problem._lifetime.quantile(0.999), plan.problem._retirement)
    return plan.waits[0] * np.arange(1, max(2, min(1000, math.ceil(last / plan.waits[0]))))


def schedule(plan: "Plan") -> Table:
    tables, rows = plan.policy.tables(plan.problem), []
    for name, (_, table) in zip(("usual", "other"), tables, strict=False):
        which = {"table": name} if tables[1:] else {}
        ageless = len(table.rows) == 1
        shown = [(0.0, None, table.first)] + [
            (None if ageless else row.age, level, move)
            for row in table.rows[not ageless :]
            for level, move in zip((None, *row.levels), row.moves, strict=True)
        ]
        for age, level, index in shown:
            move = table.moves[index]
            then = None if move.wait is None else "inspect" if move.inspect else "replace unseen"
            rows.append(
                {**which, "age": age, "from_level": level, "action": move.action, "wait": move.wait, "then": then}
            )
    return Table(as_columns(rows))


def describe(plan: "Plan") -> str:
    lines = _fixed_interval(plan) if not _needs_schedule(plan) else _by_schedule(plan)
    if plan.problem.max_age is not None:
        lines.append(f"Replace at age {duration(plan.problem.max_age, plan.time_label)} in any case.")
    return paragraphs([*lines, *_results(plan), *(f"Note: {note}" for note in plan.notes)])


def _needs_schedule(plan: "Plan") -> bool:
    """Whether there is more to say than one limit for each age."""
    tables = plan.policy.tables(plan.problem)
    return len(tables) > 1 or any(
        len(table.moves) > 2 or any(row.moves not in ((0,), (1,), (1, 0)) for row in table.rows[len(table.rows) > 1 :])
        for _, table in tables
    )


def _fixed_interval(plan: "Plan") -> list[str]:
    line = f"Inspect every {duration(plan.waits[0], plan.time_label, 3 if plan.curve else 6)}."
    if plan.curve:
        low, high = plan.curve.near(plan.waits[0])
        line += f" Any interval from {number(low, 3)} to {number(high, 3)} costs within 1 % of that."
    ages, limits = np.array(plan.limits["age"]), np.array(plan.limits["limit"])
    process = plan.problem.process
    level = "the level" if plan.level_label == "level" else plan.level_label
    reaches = "falls to" if process.level(1.0) < process.level(0.0) else "reaches"
    if np.isnan(limits).all():
        return [line, f"Rule: {plan.policy.describe()}."]
    if (limits == plan.problem.failure).all():
        return [line, "Never replace a unit before it fails."]
    if process.wear(limits[0]) <= process.least_wear:
        return [line, "Replace every unit at its first inspection."]
    if (limits == limits[0]).all():
        return [line, f"Replace a unit when {level} {reaches} {number(limits[0])}, at any age."]
    shown = _spread(np.searchsorted(ages, plan.problem._lifetime.quantile(0.999)) + 1, ages.size, _SHOWN_LIMITS)
    cells = [(number(age), number(limit)) for age, limit in zip(ages[shown], limits[shown], strict=True)]
    rows = ["  ".join(cell[side].rjust(max(map(len, cell))) for cell in cells) for side in (0, 1)]
    some = f" ({shown.size} of {ages.size} ages shown)" if shown.size < ages.size else ""
    return [
        line,
        f"Replace a unit when {level} {reaches} the limit for its age{some}:",
        f"  age    {rows[0]}\n  limit  {rows[1]}",
    ]


def _spread(likely: int, available: int, most: int) -> np.ndarray:
    """Up to `most` positions, among the `likely` first ones or a few more."""
    return np.unique(np.linspace(0, min(available, max(likely, min(most, 8))) - 1, most).round().astype(int))


def _by_schedule(plan: "Plan") -> list[str]:
    tables, lines = plan.policy.tables(plan.problem), []
    if tables[1:]:
        lines.append(f"To meet the cap, draw lots for each new unit: {tables[1][0]:.2%} follow the second table.")
    process = plan.problem.process
    toward = "down from" if process.level(1.0) < process.level(0.0) else "from"
    for _, table in tables:
        lines.append(f"A new unit: {table.moves[table.first]}. At each inspection, by {plan.level_label}:")
        rows = table.rows[1:] or table.rows
        first = min(
            int(np.searchsorted([row.age for row in rows], (table.moves[table.first].wait or 0) * (1 - 1e-9))),
            len(rows) - 1,
        )
        likely = int(np.searchsorted([row.age for row in rows], plan.problem._lifetime.quantile(0.99))) + 1 - first
        shown = [rows[first + index] for index in _spread(likely, len(rows) - first, _SHOWN_AGES)]
        text = []
        for row in shown:
            steps = [
                f"{toward} {number(level)}: {table.moves[move]}"
                for level, move in zip(row.levels, row.moves[1:], strict=True)
            ]
            age = f"age {number(row.age)}" if table.rows[1:] else "any age"
            text.append(
                textwrap.fill(
                    " | ".join([str(table.moves[row.moves[0]]), *steps])
                    .replace(": ", ":\0")
                    .replace("from ", "from\0")
                    .replace(" after ", "\0after\0"),
                    110,
                    initial_indent=f"  {age:<11} ",
                    subsequent_indent=" " * 14,
                ).replace("\0", " ")
            )
        more = [f"  ({len(shown)} of {len(rows) - first} ages shown; the schedule has them all)"] * (
            len(shown) < len(rows) - first
        )
        lines.append("\n".join([*text, *more]) + "\n" * (len(text + more) == 1))
    return lines


def _results(plan: "Plan") -> list[str]:
    per, results = per_time(plan.time_label), plan.performance
    basis = "in present value for a new unit" if plan.problem.discount_rate else per
    lines = [
        f"Cost: {number(plan.cost, 5)} {basis} (error about {plan.error:.1g}).",
        f"Expect {number(results.failure_rate, 2)} failures {per}, {results.availability:.3%} availability, "
        f"and {duration(results.cycle_length, plan.time_label)} between replacements.",
    ]
    if not plan.optimal and plan.lower_bound is not None:
        lines.append(f"This plan is not proven optimal. No policy costs less than {number(plan.lower_bound, 5)}.")
    if plan.uncapped_cost is not None:
        extra = plan.cost / plan.uncapped_cost - 1 if plan.uncapped_cost else 0.0
        lines.append(
            f"The cap on failures adds {extra:.2%} to the cost of {number(plan.uncapped_cost, 5)} without it."
            if plan.failure_price or extra > plan.tol
            else "The cap on failures costs nothing: the best plan already meets it."
        )
    return lines
