"""What `bounded-training spent` tells a privacy office: every run on a dataset, and which one made a model."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from bounded_training.core.access import versions_with_opt_outs
from bounded_training.core.documents import Json, ModelRecord, to_json
from bounded_training.core.errors import hide_addresses
from bounded_training.core.storage import Location
from bounded_training.privacy.accounting import Guarantee, bound_epsilon
from bounded_training.privacy.budget import Account, own_epsilon
from bounded_training.privacy.model_records import find_maker, last_records
from bounded_training.privacy.statements import warn_of_raised_total
from bounded_training.privacy.wording import not_covered_lines, of_budget, statement_lines

WITHDRAWN = "Its version held a person or a record that has since been withdrawn."


def list_runs(account: Account, delta: float | None) -> tuple[Json, str]:
    """Return the runs and what they have spent together, as data and as text."""
    runs, totals = _describe_runs(account), _sum_up(account, delta)
    lines = [line for run in runs for line in _run_lines(run)]
    return {"runs": runs, **totals}, "\n".join([*lines, *_total_lines(account, totals)])


def verify_model(account: Account, path: Location, delta: float | None) -> tuple[Json, str]:
    """Return the run that made these weights, with its statement as the dataset has recorded it."""
    record = find_maker(account.dataset, path)
    account = Account.read(account.dataset)  # afresh, as the run may have been reserved just now
    run, totals = _describe_runs(account)[record.run - 1], _sum_up(account, delta)
    if _has_other_statement(path, record.statement):
        totals["warnings"].append("The privacy.json beside the weights is not the statement that the dataset recorded.")
    lines = [
        f"Run {_call(run)} made these weights, with bounded-training {record.written_by}.",
        "Their values were compared, but not the names of tensors, nor any configuration or tokeniser.",
        *statement_lines(record.statement),
        "",
        "As it stands today:",
        *_run_lines(run),
        *_total_lines(account, totals),
    ]
    return {**run, "statement": record.statement, "spent": totals}, "\n".join(lines)


def _describe_runs(account: Account) -> list[Json]:
    models = last_records(account.dataset.read_all(ModelRecord))
    withdrawn = versions_with_opt_outs(account.manifests, account.entries)
    exempt_owners = {manifest.version: manifest.exempt_owners for manifest in account.manifests}
    described = []
    for run, charge in zip(account.runs, account.true_charges(), strict=True):
        statement = models[run.run].statement if run.run in models else {}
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
    total, judged_at = account.find_limit()
    if delta is None and runs:
        delta = runs[-1].composed_delta if total is None else judged_at
    epsilon = bound_epsilon(charges, delta) if runs and delta is not None else 0.0
    warnings = list(_warn_of_raised_budgets(account))
    if total is not None and bound_epsilon(charges, judged_at) > total:
        warnings.append("The runs are past the budget, which was lowered since, or their b has risen.")
    return {
        "composed_epsilon": epsilon if math.isfinite(epsilon) else None,
        "delta": delta,
        "total_epsilon": total,
        "max_epsilon": ceiling.epsilon if ceiling else None,
        "max_delta": ceiling.delta if ceiling else None,
        "not_covered": account.describe_uncovered(),
        "warnings": warnings,
    }


def _warn_of_raised_budgets(account: Account) -> Iterator[str]:
    for before, run in pairwise(account.runs):
        yield from warn_of_raised_total(before, run)
    for earlier, later in pairwise(entry.ceiling for entry in account.entries if entry.ceiling):
        if later.allows_more_than(earlier):
            yield later.describe_rise_from(earlier)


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
    line = f"Run {_call(run)}: {kind}{part}version {run['version']}, b = {run['capacity']}, epsilon {run['epsilon']:g}"
    if run.get("written_by"):  # the line of an earlier release's run stays as it was
        line += f" at delta {run['delta']:g}"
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


def _total_lines(account: Account, totals: Json) -> Iterator[str]:
    if account.runs:
        epsilon = totals["composed_epsilon"]
        spent = f"{'no bound on epsilon' if epsilon is None else f'epsilon {epsilon:g}'} at delta {totals['delta']:g}"
        yield f"Together: {spent}{of_budget(totals['total_epsilon'])}."
        yield from not_covered_lines(totals)
    else:
        yield "Nothing was spent."
    if account.ceiling:
        yield f"No trainer can pass max_epsilon: {account.ceiling}."
    yield from (f"warning: {warning}" for warning in totals["warnings"])
