"""One function for each command."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from contribution_bounding import wording
from contribution_bounding.data.inputs import Inputs
from contribution_bounding.data.storage import locate
from contribution_bounding.data.writing import refuse_overwriting, writer_for
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTION_NAMES, Options, whole_number
from contribution_bounding.publishing.dataset import Dataset, latest


@dataclass(frozen=True)
class Outcome:
    data: Any
    text: str
    exit_code: int = 0


def bound(given: Namespace) -> Outcome:
    from contribution_bounding.steps.bound import bound_snapshot

    options, destination = Options.parse(**_options_in(given)), locate(given.output)
    writer_for(destination)
    refuse_overwriting(destination, *map(locate, filter(None, (given.input, given.ownership, given.capacities))))
    summary = bound_snapshot(_inputs(given, options), options, destination)
    return Outcome(summary, "\n".join([*wording.summary_lines(summary), f"Wrote {destination}"]))


def check(given: Namespace) -> Outcome:
    from contribution_bounding.checks.published import check_version, find_version
    from contribution_bounding.checks.recount import recount
    from contribution_bounding.checks.verdict import judge_recount

    if version := find_version(locate(given.input), given.dataset_version):
        result = check_version(*version, _options_in(given), given.ownership, given.capacities)
    elif given.dataset_version is not None:
        raise BoundingError(f"{locate(given.input)} is not a published dataset, so it has no versions.")
    else:
        options = Options.parse(**_options_in(given))
        inputs = _inputs(given, options)
        counts = recount(inputs.records, options, inputs.ownership, inputs.capacities)
        result = counts.figures | {"checks": judge_recount(counts, {})}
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


def _options_in(given: Namespace) -> dict[str, Any]:
    return {name: value for name in OPTION_NAMES if (value := getattr(given, name, None)) is not None}


def _inputs(given: Namespace, options: Options) -> Inputs:
    return Inputs.open(given.input, given.ownership, given.capacities, options)
