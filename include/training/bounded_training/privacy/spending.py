"""What `bounded-training spent` tells a privacy office: every run on a dataset, and which one made a model."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from operator import itemgetter

import numpy as np

from bounded_training.core.access import find_delta, find_limit, versions_with_opt_outs
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Ceiling, Json, LogEntry, ModelRecord, Reservation, to_json
from bounded_training.core.errors import describe_safely, hide_addresses
from bounded_training.core.people import EVERYBODY_ELSE, EXEMPT, People
from bounded_training.core.registry import Registry
from bounded_training.core.storage import Location
from bounded_training.errors import TrainingError, require_number
from bounded_training.privacy.accounting import LEAST_DELTA, MOST_DELTA, Guarantee, bound_epsilon
from bounded_training.privacy.accounts import Account, MemberAccount
from bounded_training.privacy.model_records import find_maker, last_records
from bounded_training.privacy.requests import own_epsilon
from bounded_training.privacy.statements import warn_of_raised_total
from bounded_training.privacy.wording import not_covered_lines, of_budget, statement_lines

SPREAD_BARS = 10
WITHDRAWN = "Its version held a person or a record that has since been withdrawn."


def report_spending(store: Dataset, delta: float | None, weights: Location | None) -> tuple[Json, str]:
    """Return, as data and as text, the runs on a dataset or a registry, or else the run that made some weights."""
    if registry := Registry.at(store):
        record, member = _find_maker_among(registry, weights) if weights else (None, None)
        runs = registry.runs()
        described, totals = _describe_members(registry, runs), _sum_up_people(registry, runs, delta)
    else:
        record = find_maker(store, weights) if weights else None
        account, member = Account.read(store), None  # afterwards, as the run may have been reserved just now
        if not account.runs and not account.manifests:
            raise TrainingError(f"{store.root} has no published version.")
        described = _describe_runs(account)
        totals = (
            _sum_up_people(account.registry, account.runs, delta)
            if isinstance(account, MemberAccount)
            else _sum_up(account, delta)
        )
    if record is None or weights is None:
        lines = [line for run in described for line in _run_lines(run)]
        return {"runs": described, **totals}, "\n".join([*lines, *_total_lines(totals)])
    of_dataset = (run for run in described if member in (None, run.get("member")))
    run = next(run for run in of_dataset if run.get("run_before_joining", run["run"]) == record.run)
    if _has_other_statement(weights, record.statement):
        totals["warnings"].append("The privacy.json beside the weights is not the statement that the dataset recorded.")
    lines = [
        f"Run {_call(run)} made these weights, with bounded-training {record.written_by}.",
        "Their values were compared, but not the names of tensors, nor any configuration or tokeniser.",
        *statement_lines(record.statement),
        "",
        "As it stands today:",
        *_run_lines(run),
        *_total_lines(totals),
    ]
    return {**run, "statement": record.statement, "spent": totals}, "\n".join(lines)


def _find_maker_among(registry: Registry, weights: Location) -> tuple[ModelRecord, str]:
    """Return the record of the run that made some weights, and the member that has it."""
    causes = []
    for member in registry.present:
        try:
            return find_maker(registry.open_member(member)[0], weights), member
        except (TrainingError, OSError) as error:
            causes.append(f"{registry.name_member(member)}: {describe_safely(error)}")
    raise TrainingError(" ".join(["No member has recorded these weights.", *causes]))


def _describe_members(registry: Registry, runs: Sequence[Reservation]) -> list[Json]:
    """Describe the runs of all members. Of one that cannot be read, only what they reserved is known."""
    described = []
    for member in dict.fromkeys(str(run.member) for run in runs):
        own = [run for run in runs if run.member == member]
        try:
            dataset, manifests, entries = registry.open_member(member)
            found = _describe_runs(Account(dataset, own, manifests, entries))
        except Exception:  # whatever its store's driver raises; `not_covered` names it
            found = [{"name": None, "kind": "training", **to_json(run)} for run in own]
        described += [run | {"dataset": registry.name_member(member)} for run in found]
    return sorted(described, key=itemgetter("run"))


def _describe_runs(account: Account) -> list[Json]:
    models = last_records(account.dataset.read_all(ModelRecord))
    withdrawn = versions_with_opt_outs(account.manifests, account.entries)
    exempt_owners = {manifest.version: manifest.exempt_owners for manifest in account.manifests}
    described = []
    for run, charge in zip(account.own_runs, account.true_charges(), strict=True):
        statement = models[run.number_in_dataset].statement if run.number_in_dataset in models else {}
        described.append(
            {
                **{"name": None, "kind": "training"},
                **to_json(run),
                "true_capacity": charge.capacity,
                "true_epsilon": own_epsilon(charge, run.delta) if charge.capacity > run.capacity else run.epsilon,
                "true_delta": charge.delta if isinstance(charge, Guarantee) else run.delta,
                "has_model": bool(statement),
                "model": statement.get("model"),
                "weights_sha256": statement.get("weights_sha256"),
                "exempt_owners": exempt_owners.get(run.version, 0),
                "saw_withdrawn": run.version in withdrawn,
            }
        )
    return described


def _sum_up(account: Account, delta: float | None) -> Json:
    runs, ceiling, charges = account.runs, account.ceiling, account.true_charges()
    total, judged_at = find_limit(runs, ceiling)
    if delta is None and runs:
        delta = find_delta(runs, ceiling)
    epsilon = bound_epsilon(charges, delta) if runs and delta is not None else 0.0
    warnings = list(_warn_of_raised_budgets(runs, account.entries))
    if total is not None and bound_epsilon(charges, judged_at) > total:
        warnings.append("The runs are past the budget, which was lowered since, or their b has risen.")
    return _list_totals(runs, ceiling, epsilon, delta) | {
        "not_covered": account.describe_uncovered(),
        "warnings": warnings,
    }


def _sum_up_people(registry: Registry, runs: Sequence[Reservation], delta: float | None) -> Json:
    """Sum up a registry: the highest epsilon of any person, and how people are spread below it."""
    total, judged_at = find_limit(runs, registry.ceiling)
    delta = find_delta(runs, registry.ceiling) if delta is None else delta
    require_number("delta", delta, LEAST_DELTA, MOST_DELTA)
    people = People.read(registry, runs)
    is_exempt = people.flag_with(EXEMPT)
    counted = people.only(np.flatnonzero(people.flag_with(1) & ~is_exempt))
    epsilons, highest = counted.compose(delta), counted.find_highest(delta)[0]
    edges = np.union1d(np.linspace(0, min(highest, total or math.inf) or 1, SPREAD_BARS + 1), highest)
    # The last bar has those past the budget, if there are any. An epsilon on an edge belongs to the bar below it.
    bars = np.searchsorted(edges[1:], np.minimum(epsilons[np.isfinite(epsilons)], highest))
    numbers = np.bincount(bars, minlength=len(edges) - 1)
    warnings = list(_warn_of_raised_budgets(runs, registry.entries))
    judged = epsilons if total is None or delta == judged_at else counted.compose(judged_at, tight_above=total)
    if total is not None and (over := int((judged > total).sum())):
        warnings.append(
            f"People who are past the budget, by a late alias or owner, a lower budget, or runs from before a dataset "
            f"joined: {over:,}."
        )
    uncovered = registry.describe_uncovered(runs, int(np.isinf(epsilons).sum()))
    if is_exempt.any():
        uncovered.append(f"People who were exempt in a run, and so have no finite epsilon: {is_exempt.sum():,}.")
    return _list_totals(runs, registry.ceiling, highest, delta) | {
        "registry": str(registry.store.root),
        "people": int((counted.pseudonyms != EVERYBODY_ELSE).sum()),
        "people_exempt": int(is_exempt.sum()),
        "spread": [
            {"from": round(low, 4), "to": round(high, 4), "people": number}
            for (low, high), number in zip(pairwise(edges.tolist()), numbers.tolist(), strict=True)
        ],
        "not_covered": uncovered,
        "warnings": warnings,
    }


def _list_totals(runs: Sequence[Reservation], ceiling: Ceiling | None, epsilon: float, delta: float | None) -> Json:
    return {
        "runs_composed": len(runs),
        "composed_epsilon": epsilon if math.isfinite(epsilon) else None,
        "delta": delta,
        "total_epsilon": find_limit(runs, ceiling)[0],
        "max_epsilon": ceiling.epsilon if ceiling else None,
        "max_delta": ceiling.delta if ceiling else None,
    }


def _warn_of_raised_budgets(runs: Sequence[Reservation], entries: Sequence[LogEntry]) -> Iterator[str]:
    for before, run in pairwise(runs):
        yield from warn_of_raised_total(before, run)
    ceilings: dict[str | None, Ceiling] = {}  # in a registry, each member has its own
    for member, later in ((entry.member, entry.ceiling) for entry in entries if entry.ceiling):
        if later.allows_more_than(earlier := ceilings.get(member, later)):
            yield later.describe_rise_from(earlier)
        ceilings[member] = later


def _has_other_statement(path: Location, statement: Json) -> bool:
    folder = path if path.fs.isdir(path.path) else path.parent
    if not (file := folder / "privacy.json").exists():
        return False
    with suppress(ValueError):
        return bool(json.loads(file.read()) != statement)
    return True


def _call(run: Json) -> str:
    return str(run["run"]) if run["name"] is None else f'{run["run"]} "{run["name"]}"'


def _run_lines(run: Json) -> Iterator[str]:
    kind = {"training": "", "score": "a score on ", "mechanism": "a mechanism of its caller on "}[run["kind"]]
    part = "the part {:g}-{:g} of ".format(*run["part"]) if run.get("part") else ""
    of_member = f" of {run['dataset']}" if "dataset" in run else ""
    before = f" (run {run['run_before_joining']} before it joined)" if "run_before_joining" in run else ""
    line = f"Run {_call(run)}{before}: {kind}{part}version {run['version']}{of_member}, "
    line += f"b = {run['capacity']}, epsilon {run['epsilon']:g}"
    if run.get("written_by"):  # the line of an earlier release's run stays as it was
        line += f" at delta {run['delta']:g}"
    if "has_model" not in run:  # its member cannot be read
        yield line
        return
    if run["true_capacity"] > run["capacity"]:
        line += " as stated. Later aliases or added owners make that "
        line += f"b = {run['true_capacity']}, epsilon {run['true_epsilon']:g}"
    yield line
    if run["model"]:
        yield f"  Model: {hide_addresses(run['model'])}"
    elif run["has_model"]:
        yield f"  Model: at no known place. Its weights have the hash {run['weights_sha256'][:16]}."
    elif run["kind"] == "training" and run.get("written_by"):
        yield "  No model is recorded: the run has failed, was stopped early, or is still going."
    if run["saw_withdrawn"]:
        yield f"  {WITHDRAWN}"


def _total_lines(totals: Json) -> Iterator[str]:
    epsilon = totals["composed_epsilon"]
    if totals["runs_composed"]:
        spent = f"{'no bound on epsilon' if epsilon is None else f'epsilon {epsilon:g}'} at delta {totals['delta']:g}"
        whose = f"The highest of any person in {totals['registry']}" if "registry" in totals else "Together"
        yield f"{whose}: {spent}{of_budget(totals['total_epsilon'])}."
        bars = (bar for bar in totals.get("spread", ()) if bar["people"])
        yield from (f"  People from {bar['from']:.3g} to {bar['to']:.3g}: {bar['people']:,}" for bar in bars)
        yield from not_covered_lines(totals)
    else:
        yield "Nothing was spent."
    if totals["max_epsilon"] is not None:
        yield f"No trainer can pass max_epsilon: {Ceiling(totals['max_epsilon'], totals['max_delta'])}."
    yield from (f"warning: {warning}" for warning in totals["warnings"])
