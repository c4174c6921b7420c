"""Render the page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jinja2

from contribution_bounding import wording
from contribution_bounding.report import charts
from contribution_bounding.report.sections import Report, Section, group_into_sections

# The page needs nothing but its own styles, so nothing else is allowed to load or run.
CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
MOST_SECTIONS = 200


def render_page(reports: Sequence[Report], title: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=lambda value: f"{value:,}", percent=wording.percent)
    sections = group_into_sections(reports)
    return environment.get_template("page.html").render(
        title=title,
        policy=CONTENT_POLICY,
        views=list(map(_view, sections[:MOST_SECTIONS])),
        left_out=max(0, len(sections) - MOST_SECTIONS),
        size=charts,
    )


def render_result(step: str, result: dict[str, Any], title: str) -> str:
    """The page for one step outside Airflow."""
    report = {"task_id": step, "map_index": -1, "step": step, "chain": None, "outcome": "done", "result": result}
    return render_page([report], title)


def _view(section: Section) -> dict[str, Any]:
    result = section.result
    summary, options = result.get("summary") or {}, result.get("options") or {}
    was_bounded = "records_in" in summary
    drawn = []
    if was_bounded and summary["records_in"]:
        drawn = [
            charts.records_per_user(summary, options["capacity"], bool(result.get("capacities_sha256"))),
            charts.share_by_owners(summary),
            charts.kept_per_round(summary, options.get("order")),
        ]
    if result.get("history"):
        drawn.append(charts.versions(result["history"]))
    return {
        "title": section.title,
        "verdict": section.verdict,
        "result": result,
        "summary": summary if was_bounded else None,
        "nearness": wording.nearness(summary) if was_bounded else None,
        "facts": wording.user_lines(summary) if was_bounded else [],
        "failed": len(section.failed_checks),
        "charts": drawn,
        "options": _option_rows(result, options),
    }


def _option_rows(result: dict[str, Any], options: dict[str, Any]) -> list[tuple[str, str]]:
    window = result.get("window") or {}
    values = {
        **options,
        **{name: result.get(name) for name in ("capacities_sha256", "mode", "engine")},
        **{f"window_{name}": time and f"{time[:19].replace('T', ' ')} UTC" for name, time in window.items()},
    }
    rows = []
    for name, value in values.items():
        if name.endswith("_sha256") and value:
            rows.append((name.removesuffix("_sha256"), f"given (SHA-256 {value[:12]}\u2026)"))
        elif value is not None:
            rows.append((name, ", ".join(value) if isinstance(value, list) else str(value)))
    return sorted(rows, key=lambda row: (row[0] not in ("capacity", "capacities", "order", "seed"), row[0]))
