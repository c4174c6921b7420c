"""Render the page."""

from __future__ import annotations

from collections.abc import Sequence

import jinja2
from msgspec.structs import asdict

from contribution_bounding import wording
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.report import charts
from contribution_bounding.report.sections import Findings, Section, group_into_sections
from contribution_bounding.results.reports import Report

# The page needs nothing but its own styles, so nothing else is allowed to load or run.
CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
MOST_SECTIONS = 200
REFRESH_SECONDS = 5


def render_page(reports: Sequence[Report], title: str, *, is_running: bool = False) -> str:
    """Return the HTML page for the reports of a run's tasks. It refreshes itself while `is_running`."""
    return _render(group_into_sections(reports), title, REFRESH_SECONDS if is_running else None)


def render_findings(findings: Findings, title: str) -> str:
    """Return the HTML page for one step that ran outside Airflow."""
    return _render([Section(title, findings)], title)


def _render(sections: Sequence[Section], title: str, refresh: int | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=lambda value: f"{value:,}", percent=wording.percent, short=lambda value: f"{value:.3g}"
    )
    return environment.get_template("page.html").render(
        title=title,
        refresh=refresh,
        policy=CONTENT_POLICY,
        sections=sections[:MOST_SECTIONS],
        left_out=max(0, len(sections) - MOST_SECTIONS),
        size=charts,
        wording=wording,
        charts_of=_charts_of,
        option_rows=_option_rows,
    )


def _charts_of(found: Findings) -> list[charts.Chart]:
    summary, options = found.selection, found.options or {}
    drawn = []
    if summary and summary.records_in:
        drawn = [
            charts.records_per_user(summary, options.get("capacity") or 0, bool(found.capacities_sha256)),
            charts.share_by_owners(summary),
            charts.kept_per_round(summary, options.get("order")),
        ]
    if found.history:
        drawn.append(charts.versions(found.history))
    return [chart for chart in drawn if len(chart.bars) > 1]  # one bar compares nothing


def _option_rows(found: Findings) -> list[tuple[str, str]]:
    window = asdict(found.window) if found.window else {}
    values = {
        **(found.options or {}),
        **{name: getattr(found, name) for name in ("capacities_sha256", "mode", "engine", "time_column")},
        "on_changed": found.on_changed if found.mode == "append" else None,
        "retain_for": found.retain_for and describe_age(found.retain_for),
        **{f"window_{name}": time and f"{time[:19].replace('T', ' ')} UTC" for name, time in window.items()},
    }
    rows = []
    for name, value in values.items():
        if name.endswith("_sha256") and value:
            rows.append((name.removesuffix("_sha256"), "given"))
        elif value not in (None, []):
            rows.append((name, _format_option(value)))
    return sorted(rows, key=lambda row: (row[0] not in ("capacity", "capacities", "order", "seed"), row[0]))


def _format_option(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    return ", ".join(": ".join(item) if isinstance(item, list) else item for item in value)
