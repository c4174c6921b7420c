"""One function for each command. Each imports only the step that it needs."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from contribution_bounding.connect.backends import Cluster, backend_on
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Json, to_json
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.registry import Registry
from contribution_bounding.core.storage import Location, locate, standard_input
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS, PARSED_NAMES, Options
from contribution_bounding.options.parsing import (
    parse_number,
    parse_reference,
    parse_share,
    parse_table_or_false,
    parse_whole_number,
)
from contribution_bounding.report.findings import Findings
from contribution_bounding.settings import setting
from contribution_bounding.wording import dataset_wording, registry_wording, run_wording


@dataclass(frozen=True)
class Outcome:
    """What a command prints, as JSON and as text, and its exit code."""

    data: Json | list[Json]
    lines: Sequence[str]
    exit_code: int = 0


def bound(given: Namespace) -> Outcome:
    """Bound a file, and write the kept records."""
    from contribution_bounding.pipeline.bound import BoundRequest, bound

    options, destination = Options.parse(**_options_in(given)), locate(given.output)
    options = replace(options, weighs_busiest=given.report is not None)
    if given.spark_master and given.engine != "spark":
        raise BoundingError("--spark-master needs --engine spark.")
    request = BoundRequest(
        locate(given.input),
        options,
        destination,
        _place(given.capacities),
        _place(given.ownership),
        add_positions=False,
    )
    report = _report_place(given)
    result = bound(request, backend_on(Cluster(given.spark_master) if given.engine == "spark" else None))
    _write_report(report, Findings.of(result, Findings(engine=given.engine)), given)
    return Outcome(to_json(result.summary), [*run_wording.summary_lines(result.summary), f"Wrote {destination.uri}"])


def check(given: Namespace) -> Outcome:
    """Recount a file, or verify a published version."""
    from contribution_bounding.pipeline.verify import VerifyRequest, verify

    report = _report_place(given)
    tables = _place(given.ownership), _place(given.capacities)
    found = verify(VerifyRequest(locate(given.input), _options_in(given), *tables, given.dataset_version))
    version, figures = found.version, found.figures
    warnings = (*map(str, figures.suspects), *figures.cell_warnings, *found.warnings) if figures else ()
    judged = Findings(checks=found.checks, warnings=warnings or None, options=found.options)
    _write_report(report, Findings.of(version, figures, judged), given)
    data = {
        "passed": found.passed,
        **({"version": version.version, "uri": version.uri} if version else {}),
        **(to_json(figures) if figures else {}),
        **({"warnings": list(found.warnings)} if found.warnings else {}),
        "checks": list(map(to_json, found.checks)),
    }
    title = [f"Version {version.version}: {version.uri}"] if version else []
    return Outcome(
        data,
        title + run_wording.check_lines(found.checks, figures) + run_wording.warning_lines(warnings),
        0 if found.passed else 1,
    )


def sweep(given: Namespace) -> Outcome:
    """Tabulate what several capacities would keep."""
    from contribution_bounding.ownership.given_tables import as_source
    from contribution_bounding.ownership.opening import Inputs, load_id_tables
    from contribution_bounding.pipeline.sweep import sweep
    from contribution_bounding.tables.reading import Reading

    if given.capacity is None and given.epsilon is None:
        raise BoundingError("Give --epsilon for a recommended capacity, or --capacity with those to compare.")
    listed = [] if given.capacity is None else given.capacity.split(",")
    capacities = sorted({parse_whole_number("each capacity", item, 0) for item in listed})
    epsilon = None if given.epsilon is None else parse_number("--epsilon", given.epsilon, 0.01, 100)
    options = load_id_tables(Options.parse(**_options_in(given) | {"capacity": min(capacities, default=1)}))
    records = as_source("records", given.input, Reading.of_records(options, given.by))
    inputs = Inputs.open(records, _place(given.ownership), _place(given.capacities), options)
    found = sweep(inputs, options, capacities, given.by, epsilon)
    rows = [
        {"capacity": capacity, **to_json(summary), "busiest_owners": list(map(to_json, found.busiest_owners[capacity]))}
        for capacity, summary in found.capacities.items()
    ]
    data: Json = {"order": found.order, "capacities": rows}
    if advice := found.recommendation:
        data |= {"epsilon": advice.epsilon, "recommended_capacity": advice.capacity, "reason": advice.reason}
    return Outcome(
        data | ({"not_private": to_json(found.not_private)} if found.not_private else {}),
        run_wording.sweep_lines(found),
    )


def inspect(given: Namespace) -> Outcome:
    """Show how the owners are read."""
    from contribution_bounding.ownership.opening import Inputs, load_id_tables
    from contribution_bounding.pipeline.inspection import inspect

    options = load_id_tables(Options.parse(**{"capacity": 1} | _options_in(given)))
    inputs = Inputs.open(given.input, _place(given.ownership), _place(given.capacities), options)
    busiest_file, unknown_file = _place(given.write_busiest), _place(given.write_unknown)
    found = inspect(inputs, options, given.show_ids, busiest_file, unknown_file)
    lines = run_wording.inspection_lines(found)
    if busiest_file:
        lines.append(f"Wrote the busiest owners, if any are over the capacity, to {busiest_file}.")
    if unknown_file:
        lines.append(f"Wrote the most frequent owners who are not in known_users to {unknown_file}.")
    return Outcome(
        to_json(found),
        lines,
        int(found.suspect_ids > 0 and options.on_suspect_ids == "error"),
    )


def versions(given: Namespace) -> Outcome:
    """List a dataset's versions."""
    from contribution_bounding.publishing.listing import list_versions

    if registry := Registry.at(dataset := Dataset(locate(given.input))):
        return _list_members(registry)
    rows = list_versions(dataset)
    return Outcome(list(map(to_json, rows)), dataset_wording.version_lines(rows))


def _list_members(registry: Registry) -> Outcome:
    from contribution_bounding.pipeline.members import list_members

    spending, listed, problems = list_members(registry)
    lines = [line for name, rows in listed for line in (f"Member {name}", *dataset_wording.version_lines(rows), "")]
    for problem in problems:
        print(f"warning: A member is not listed. {problem}", file=sys.stderr)
    data = [to_json(row) | {"dataset": name} for name, rows in listed for row in rows]
    return Outcome(data, lines + dataset_wording.spending_lines(spending))


def withdraw(given: Namespace) -> Outcome:
    """Take users or records out of a dataset."""
    from contribution_bounding.pipeline.registry_withdrawal import withdraw_everywhere
    from contribution_bounding.pipeline.staging import default_staging
    from contribution_bounding.pipeline.withdraw import withdraw
    from contribution_bounding.publishing.old_formats import UnstoredInputs

    staging = (_place(given.staging) or locate(setting("STAGING", default_staging()))) if given.delete else None
    unstored = UnstoredInputs(_place(given.ownership), tuple(given.missing_values or ()))
    most = (
        None if given.max_share_withdrawn is None else parse_share("--max-share-withdrawn", given.max_share_withdrawn)
    )
    reference = parse_reference("--reference", given.reference)
    with _request(given) as request:
        if registry := Registry.at(request.dataset):
            done = withdraw_everywhere(registry, request, most, staging, reference=reference)
        else:
            done = withdraw(request, unstored, most, staging, reference=reference)
    if done.members_unfinished:
        print(f"error: {registry_wording.UNFINISHED.format(' '.join(done.members_unfinished))}", file=sys.stderr)
    return Outcome(to_json(done), dataset_wording.withdrawal_lines(done), 2 if done.members_unfinished else 0)


def readmit(given: Namespace) -> Outcome:
    """Lift some opt-outs."""
    from contribution_bounding.pipeline.requests import readmit

    with _request(given) as request:
        if registry := Registry.at(request.dataset):
            from contribution_bounding.pipeline.registry_requests import readmit_everywhere

            people, aliases, problems = readmit_everywhere(registry, request, _place(given.aliases))
            data = {"opt_outs_lifted": people, "aliases_ended": aliases, "members_not_reached": problems}
            return Outcome(data, registry_wording.readmission_lines(people, aliases, problems))
        if given.aliases is not None:
            raise BoundingError("--aliases is for a registry. A dataset's own are corrected by its next run.")
        count = readmit(request)
        is_appended = request.dataset.manifests()[0].mode == "append"
    return Outcome({"opt_outs_lifted": count}, dataset_wording.readmission_lines(count, is_appended))


def lookup(given: Namespace) -> Outcome:
    """List the records of some users."""
    from contribution_bounding.pipeline.requests import lookup

    with _request(given) as request:
        if registry := Registry.at(request.dataset):
            from contribution_bounding.pipeline.registry_requests import look_up_everywhere

            people = look_up_everywhere(registry, request)
            return Outcome(msgspec.to_builtins(people), list(registry_wording.person_lines(people)))
        answers = lookup(request)
    return Outcome(msgspec.to_builtins(answers), dataset_wording.lookup_lines(answers))


def prune(given: Namespace) -> Outcome:
    """List or delete old versions and leftovers."""
    from contribution_bounding.pipeline.late_owners import is_reading_due
    from contribution_bounding.publishing.pruning import prune

    keep = None if given.keep is None else parse_whole_number("--keep", given.keep, 1)
    dataset, listed = Dataset(locate(given.input)), None
    if (registry := Registry.at(dataset)) or given.gone is not None:
        return _record_gone(registry, given)
    if given.yes and is_reading_due(dataset):  # a version's owners cannot be read again once it is deleted
        from contribution_bounding.pipeline.republish import catch_up

        listed = prune(dataset, withdrawn=given.withdrawn, keep=keep, delete=False).versions  # so that no more go
        catch_up(dataset)
    done = prune(dataset, withdrawn=given.withdrawn, keep=keep, delete=given.yes, among=listed)
    return Outcome(to_json(done), dataset_wording.pruning_lines(done))


def _record_gone(registry: Registry | None, given: Namespace) -> Outcome:
    from contribution_bounding.publishing.membership import record_gone

    if registry is None:
        raise BoundingError(f"--gone is for a registry, and {locate(given.input)} is none.")
    if not given.gone:
        raise BoundingError("A registry has no versions to prune. Give one of its members.")
    if not given.yes:
        raise BoundingError(
            "A member that is given up can never be used again, so nothing is done. Add --yes to do so."
        )
    record_gone(registry, member := locate(given.gone))
    return Outcome({"gone": str(member)}, [f"Erasures no longer wait for {member}. What it has spent stays spent."])


def warm_up(given: Namespace) -> Outcome:
    """Compile all kernels."""
    from contribution_bounding.pipeline.warm_up import warm_up

    folder = warm_up()
    return Outcome({"cache": folder}, [f"The kernels are compiled, and kept under {folder}"])


@contextmanager
def _request(given: Namespace) -> Iterator[Any]:
    from contribution_bounding.pipeline.requests import Request

    paths = [given.users, getattr(given, "records", None)]
    with standard_input() if "-" in paths else nullcontext() as piped:
        users, records = (piped if path == "-" else _place(path) for path in paths)
        yield Request(Dataset(locate(given.input)), users, records, OPTIONS["encoding"].parse(given.encoding))


def _place(path: str | None) -> Location | None:
    if path == "":  # as an unset shell variable gives, which must not read as "nobody has opted out"
        raise BoundingError("A flag that takes a file was given an empty name.")
    return None if path is None else locate(path)


def _report_place(given: Namespace) -> Location | None:
    if given.report is not None and not given.report.lower().endswith((".html", ".htm")):
        raise BoundingError("The report's name must end in .html.")
    return _place(given.report)


def _write_report(place: Location | None, findings: Findings, given: Namespace) -> None:
    if place is not None:
        from contribution_bounding.report.page import render_findings

        with place.create() as stream:
            stream.write(render_findings(findings, hide_addresses(locate(given.input).name)).encode(errors="replace"))


def _options_in(given: Namespace) -> dict[str, object]:
    options = {name: value for name in PARSED_NAMES if (value := getattr(given, name, None)) is not None}
    tables = (name for name in ("aliases", "exempt", "known_users") if name in options)
    return options | {
        name: _place(options[name]) for name in tables if parse_table_or_false(name, options[name]) is not False
    }
