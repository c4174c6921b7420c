"""One function for each command."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from contribution_bounding import wording
from contribution_bounding.data.inputs import Inputs
from contribution_bounding.data.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTION_NAMES, SELECTION_OPTIONS, Options, whole_number
from contribution_bounding.publishing.dataset import Dataset, describe_history, describe_version, latest


@dataclass(frozen=True)
class Outcome:
    data: Any
    text: str
    exit_code: int = 0


def bound(given: Namespace) -> Outcome:
    from contribution_bounding.spark.session import Cluster
    from contribution_bounding.steps.bound import BoundRequest
    from contribution_bounding.steps.engines import steps_on

    options, destination = Options.parse(**_options_in(given)), locate(given.output)
    if given.spark_master and given.engine != "spark":
        raise BoundingError("--spark-master needs --engine spark.")
    capacities, ownership = (path and locate(path) for path in (given.capacities, given.ownership))
    request = BoundRequest(locate(given.input), options, destination, capacities, ownership, add_positions=False)
    report = _report_place(given)
    result = steps_on(Cluster(given.spark_master) if given.engine == "spark" else None).bound_records(request)
    summary = result["summary"]
    _write_report(report, "bound", result | {"engine": given.engine}, given)
    return Outcome(summary, "\n".join([*wording.summary_lines(summary), f"Wrote {destination}"]))


def check(given: Namespace) -> Outcome:
    from contribution_bounding.checks.published import check_version, find_version
    from contribution_bounding.checks.recount import recount
    from contribution_bounding.checks.verdict import judge_recount

    report = _report_place(given)
    if version := find_version(locate(given.input), given.dataset_version):
        result = check_version(*version, _options_in(given), given.ownership, given.capacities)
        background = describe_version(*version)
        if report is not None:
            background |= describe_history(version[0].manifests(), version[1])
    elif given.dataset_version is not None:
        raise BoundingError(f"{locate(given.input)} is not a published dataset, so it has no versions.")
    else:
        options = Options.parse(**_options_in(given))
        inputs = _inputs(given, options)
        counts = recount(inputs.records, options, inputs.ownership, inputs.capacities)
        result = counts.figures | {"checks": judge_recount(counts, {})}
        background = {"options": options.describe() | dict.fromkeys(SELECTION_OPTIONS)}
    _write_report(report, "check", background | result, given)
    passed = all(item["passed"] for item in result["checks"])
    return Outcome({"passed": passed, **result}, "\n".join(wording.check_lines(result)), 0 if passed else 1)


def sweep(given: Namespace) -> Outcome:
    from contribution_bounding.selection.sweep import sweep

    capacities = sorted({whole_number("each capacity", item, 0) for item in given.capacity.split(",")})
    options = Options.parse(**_options_in(given) | {"capacity": capacities[0]})
    result = sweep(_inputs(given, options), options, capacities, given.by)
    return Outcome(result, "\n".join(wording.sweep_lines(result)))


def versions(given: Namespace) -> Outcome:
    dataset = Dataset(locate(given.input))
    manifests = dataset.manifests()
    newest = latest(manifests)
    if newest is None:
        raise BoundingError(f"{dataset.root} has no published version.")
    keys = (
        "version",
        "mode",
        "data_time",
        "published_at",
        "records",
        "records_withdrawn",
        "max_contribution",
        "run",
    )
    rows = [
        {key: item[key] for key in keys} | {"uri": str(dataset.root / item["path"]), "latest": item is newest}
        for item in manifests
    ]
    return Outcome(rows, "\n".join(wording.version_lines(rows)))


def _report_place(given: Namespace) -> Location | None:
    if given.report is not None and not given.report.lower().endswith((".html", ".htm")):
        raise BoundingError("The report's name must end in .html.")
    return None if given.report is None else locate(given.report)


def _write_report(place: Location | None, step: str, result: dict[str, Any], given: Namespace) -> None:
    if place is not None:
        from contribution_bounding.report.page import render_result

        with place.create() as stream:
            stream.write(render_result(step, result, locate(given.input).name).encode(errors="replace"))


def _options_in(given: Namespace) -> dict[str, Any]:
    return {name: value for name in OPTION_NAMES if (value := getattr(given, name, None)) is not None}


def _inputs(given: Namespace, options: Options) -> Inputs:
    return Inputs.open(given.input, given.ownership, given.capacities, options)
