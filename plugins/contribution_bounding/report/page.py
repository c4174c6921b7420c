"""Render the page."""

from __future__ import annotations

import re
from collections.abc import Sequence

import jinja2
from markupsafe import Markup, escape
from msgspec.structs import asdict

from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.options.pattern_addresses import holds_address
from contribution_bounding.report import charts
from contribution_bounding.report.dataset_view import DatasetView
from contribution_bounding.report.findings import Findings
from contribution_bounding.report.sections import Section, group_into_sections
from contribution_bounding.results.reports import Report
from contribution_bounding.wording import dataset_wording, run_wording

# The page needs nothing but its own styles, so nothing else is allowed to load or run.
CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
MOST_SECTIONS = 200
LITERAL_ADDRESS = re.compile(r"(?<!\\)\w\)?\\?@")  # as in ana@x.org, and unlike \w+@\w+
REFRESH_SECONDS, SLOW_REFRESH_SECONDS = 5, 20


def render_page(reports: Sequence[Report], title: str, *, is_running: bool = False) -> str:
    """Return the HTML page for a run's reports. It refreshes itself while the run goes on, or may yet be cleared."""
    sections = group_into_sections(reports)
    may_be_cleared = any(section.stopped and not section.is_pending for section in sections)
    refresh = REFRESH_SECONDS if is_running else SLOW_REFRESH_SECONDS if may_be_cleared else None
    return _render("page.html", sections, title, refresh)


def render_datasets(datasets: Sequence[DatasetView], title: str) -> str:
    """Return the HTML page for some datasets."""
    return _render("dataset.html", datasets, title)


def render_findings(findings: Findings, title: str) -> str:
    """Return the HTML page for one step that ran outside Airflow."""
    return _render("page.html", [Section(title, findings)], title)


def _render(template: str, sections: Sequence[Section | DatasetView], title: str, refresh: int | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=lambda value: f"{value:,}",
        percent=run_wording.percent,
        safe_path=hide_addresses,
        with_code=_mark_code,
        short=lambda value: f"{value:.3g}",
    )
    return environment.get_template(template).render(
        title=title,
        refresh=refresh,
        policy=CONTENT_POLICY,
        sections=sections[:MOST_SECTIONS],
        left_out=max(0, len(sections) - MOST_SECTIONS),
        size=charts,
        wording=run_wording,
        dataset_wording=dataset_wording,
        charts_of=_charts_of,
        option_rows=_option_rows,
    )


def _mark_code(text: str) -> Markup:
    """Escape a sentence, and set what stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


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
        records = {row.version: row.records for row in found.history}
        drawn.append(charts.by_version("Records in each version", records, "Up to this run."))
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
        elif name in ("owner_pattern", "owner_separator") and _may_show_address(_format_option(value)):
            rows.append((name, "not shown, as it holds a mail address"))
        elif value not in (None, []):
            rows.append((name, _format_option(value)))
    return sorted(rows, key=lambda row: (row[0] not in ("capacity", "capacities", "order", "seed"), row[0]))


def _may_show_address(text: str) -> bool:
    """Hiding costs nothing, so a part of an address is enough."""
    return holds_address(text) or bool(LITERAL_ADDRESS.search(text))


def _format_option(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    return ", ".join(": ".join(item) if isinstance(item, list) else item for item in value)
