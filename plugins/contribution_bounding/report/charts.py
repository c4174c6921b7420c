"""The geometry of the page's bar charts. The template draws them, and escapes their text."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from contribution_bounding.results.summary import Summary
from contribution_bounding.wording.run_wording import bucket, percent

WIDTH, HEIGHT = 520, 210
LEFT, RIGHT, TOP, BOTTOM = 44, 8, 22, 40
MOST_LABELS, WIDEST_BAR = 14, 44


@dataclass(frozen=True)
class Bar:
    """One bar: its place and size in the SVG, its tooltip, and the value to print with it, if any."""

    x: float
    y: float
    width: float
    height: float
    is_faint: bool
    tip: str
    value: str | None


@dataclass(frozen=True)
class Mark:
    """Text at a place along an axis."""

    at: float
    text: str
    at_end: bool = False


@dataclass(frozen=True)
class Chart:
    """All that the template needs to draw one bar chart."""

    title: str
    axis: str
    note: str | None
    legend: Sequence[str]
    bars: Sequence[Bar]
    ticks: Sequence[Mark]
    labels: Sequence[Mark]
    marker: Mark | None


def abbreviate(number: float) -> str:
    """Format a number for a chart's labels, such as 1.23M for 1,234,567."""
    for size, unit in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if number >= size:
            return f"{float(f'{number / size:.3g}'):g}{unit}"
    return f"{number:g}"


def records_per_user(summary: Summary, capacity: int, has_own_capacities: bool) -> Chart:
    """Chart how many users have each number of records, before and after bounding, with a line at the cap."""
    rows = summary.records_per_user
    series = {"before": [row.users_before for row in rows], "after": [row.users_after for row in rows]}
    marker = (
        sum(row.low <= capacity for row in rows),
        f"{'default cap' if has_own_capacities else 'cap'} {capacity:,}",
    )
    note = "Users, on a log scale."
    if summary.records_carried_over is not None:
        note += " This run's extract only; earlier versions count against the cap too."
    return _lay_out_chart(
        "Records per user", "records of one user", list(map(bucket, rows)), series, note, log=True, marker=marker
    )


def kept_per_round(summary: Summary, order: str | None) -> Chart:
    """Chart the records that each of the first 100 rounds kept."""
    counts = summary.kept_per_round[:100]
    note = "Records that all their owners proposed."
    if summary.rounds > len(counts):
        note = f"The first {len(counts)} of {summary.rounds:,} rounds."
    elif order == "optimal":
        note = "Under the order optimal, all owners agree at once."
    return _lay_out_chart(
        "Records kept per round", "round", [str(n + 1) for n in range(len(counts))], {"records": counts}, note
    )


def share_by_owners(summary: Summary) -> Chart:
    """Chart the share of records kept, by the number of owners that a record has."""
    rows = summary.by_owner_count
    note = f"Owners per record: {summary.mean_owners_in or 0:.2f} before, {summary.mean_owners_kept or 0:.2f} after."
    shares = {"kept": [row.share_kept or 0 for row in rows]}
    return _lay_out_chart(
        "Share kept by number of owners", "owners of a record", list(map(bucket, rows)), shares, note, share=True
    )


def by_version(title: str, values: Mapping[int, float], note: str, *, share: bool = False) -> Chart:
    """Chart one figure for each version of a dataset."""
    series = {"kept" if share else "count": list(values.values())}
    return _lay_out_chart(title, "version", list(map(str, values)), series, note, share=share)


def _lay_out_chart(
    title: str,
    axis: str,
    names: Sequence[str],
    series: Mapping[str, Sequence[float]],
    note: str,
    *,
    log: bool = False,
    share: bool = False,
    marker: tuple[int, str] | None = None,
) -> Chart:
    """Lay out one bar for each series and name. `marker` is a line's text, after the number of names to its left."""
    largest = 1 if share else max((value for values in series.values() for value in values), default=1)
    steps, height_of = _log_scale(largest) if log else _linear_scale(largest, share)
    base = HEIGHT - BOTTOM
    slot = (WIDTH - LEFT - RIGHT) / max(1, len(names))
    width = min(WIDEST_BAR, 0.8 * slot / len(series))
    format_value = "{:.0%}".format if share else abbreviate
    bars = [
        Bar(
            x=round(LEFT + (index + 0.5) * slot + (place - len(series) / 2) * width, 1),
            y=round(base - height_of(value), 1),
            width=round(width, 1),
            height=round(height_of(value), 1),
            is_faint=place < len(series) - 1,
            tip=f"{axis} {names[index]}, {name}: {percent(value) if share else format(value, ',')}",
            value=format_value(value) if width >= 24 and len(series) == 1 else None,
        )
        for place, (name, values) in enumerate(series.items())
        for index, value in enumerate(values)
    ]
    ticks = [Mark(round(base - height_of(step), 1), format_value(step)) for step in steps]
    is_crowded = len(names) > 10
    texts = [f"\u2264{name.partition('-')[2]}" if is_crowded and "-" in name else name for name in names]
    every = math.ceil(len(names) / MOST_LABELS) if len(names) > MOST_LABELS + 4 else 1
    labels = [Mark(round(LEFT + (index + 0.5) * slot, 1), text) for index, text in enumerate(texts)][::every]
    line = Mark(round(LEFT + marker[0] * slot, 1), marker[1], marker[0] > 0.75 * len(names)) if marker else None
    return Chart(title, axis, note, list(series) if len(series) > 1 else [], bars, ticks, labels, line)


def _linear_scale(largest: float, share: bool) -> tuple[list[float], Callable[[float], float]]:
    """Return the values of the axis's ticks, and a function from a value to the height of its bar."""
    unit = 10 ** max(0, math.floor(math.log10(max(largest, 1) / 4)))
    step = 0.25 if share else next(unit * factor for factor in (1, 2, 5, 10) if 4 * unit * factor >= largest)
    count = max(1, math.ceil(largest / step))
    return [step * n for n in range(count + 1)], lambda value: value / (step * count) * (HEIGHT - TOP - BOTTOM)


def _log_scale(largest: float) -> tuple[list[float], Callable[[float], float]]:
    """Return a tick for each power of ten, and a function from a value to the height of its bar."""
    decades = max(1, math.ceil(math.log10(max(largest, 1))))
    stub = 0.35  # so that one user still has a bar

    def height_of(value: float) -> float:
        return (math.log10(value) + stub) / (decades + stub) * (HEIGHT - TOP - BOTTOM) if value else 0

    return [10**power for power in range(decades + 1)], height_of
