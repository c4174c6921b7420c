"""One function for each command. Each returns its result as data and as text."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from bounded_training import budget, trainer
from bounded_training.accounting import composed_epsilon, epsilon_for, noise_for
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import ReaderManifest, to_json
from bounded_training.core.errors import hide_addresses
from bounded_training.core.storage import locate
from bounded_training.errors import TrainingError
from bounded_training.job import Settings
from bounded_training.plan import describe_exemptions
from bounded_training.versions import open_version

Outcome = tuple[dict[str, Any], str]


def epsilon(**given: Any) -> Outcome:
    """Compute the user-level epsilon for given noise."""
    settings = _with_capacity(**given)
    found = epsilon_for(**settings)
    text = f"User-level epsilon {found:g} at delta {settings['delta']:g}, for b = {settings['capacity']}."
    return {"epsilon": found, **settings}, text


def noise(**given: Any) -> Outcome:
    """Compute the noise multiplier for a user-level epsilon."""
    settings = _with_capacity(**given)
    found = noise_for(**settings)
    text = f"Noise multiplier {found} for user-level epsilon {settings['epsilon']:g} and b = {settings['capacity']}."
    return {"noise_multiplier": found, **settings}, text


def sweep(file: str, **settings: Any) -> Outcome:
    """Add to the provider's sweep the noise that each capacity needs."""
    try:
        result = json.loads(sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes())
        rows = result["capacities"]
        counts = [[int(row[key]) for key in ("capacity", "max_contribution", "records_kept")] for row in rows]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        name = "Standard input" if file == "-" else hide_addresses(file)
        raise TrainingError(f"{name} is not the whole output of `contribution-bounding sweep --json`.") from None
    lines = ["capacity  most of one user  records kept  noise multiplier  noise per record in a batch"]
    for row, (capacity, most, kept) in zip(rows, counts, strict=True):
        multiplier = noise_for(capacity=max(1, most), **settings) if kept else None
        relative = multiplier and multiplier / (settings["sample_rate"] * kept)
        row.update(noise_multiplier=multiplier, noise_per_record=relative)
        cells = f"{multiplier:>16.4f}  {relative:>27.6f}" if kept else f"{'-':>16}  {'-':>27}"
        lines.append(f"{capacity:>8}  {most:>16}  {kept:>12,}  {cells}")
    return result | {"privacy": settings}, "\n".join(lines)


def train(**given: Any) -> Outcome:
    """Train a model, and write it with its statement."""
    given["arguments"] = dict(given.get("arguments", ()))
    statement = trainer.train(Settings(**given))
    return statement, "\n".join(statement_lines(statement))


def spent(dataset: str, delta: float | None = None) -> Outcome:
    """List the training runs on a dataset, and compose their epsilon."""
    stored = Dataset(locate(dataset))
    runs = stored.reservations()
    if not runs and not stored.read_all(ReaderManifest):
        raise TrainingError(f"{stored.root} has no published version.")
    if not runs:
        return {"runs": [], "composed_epsilon": 0.0, "delta": delta, "total_epsilon": None}, "Nothing was spent."
    delta = runs[-1].composed_delta if delta is None else delta
    mechanisms = budget.true_mechanisms(stored, runs)
    total, listed, lines = composed_epsilon(mechanisms, delta), [], []
    for run, mechanism in zip(runs, mechanisms, strict=True):
        line, true_epsilon = (
            f"Run {run.run}: version {run.version}, b = {run.capacity}, epsilon {run.epsilon:g}",
            run.epsilon,
        )
        if mechanism.capacity > run.capacity:
            true_epsilon = composed_epsilon([mechanism], run.delta)
            line += f" as stated. Later aliases make that b = {mechanism.capacity}, epsilon {true_epsilon:g}"
        listed.append(to_json(run) | {"true_capacity": mechanism.capacity, "true_epsilon": true_epsilon})
        lines.append(line)
    lines.append(f"Together: epsilon {total:g} at delta {delta:g}{_of_budget(runs[-1].total_epsilon)}.")
    data = {"composed_epsilon": total, "delta": delta, "total_epsilon": runs[-1].total_epsilon}
    return {"runs": listed, **data}, "\n".join(lines)


def statement_lines(statement: dict[str, Any]) -> list[str]:
    """Put a privacy statement into words."""
    lines = [
        f"Trained on version {statement['version']}: {statement['records']:,} records, b = {statement['capacity']}.",
        f"User-level epsilon {statement['epsilon']:g} at delta {statement['delta']:g}: noise multiplier "
        f"{statement['noise_multiplier']}, rate {statement['sample_rate']:g}, {statement['steps']:,} steps.",
        f"All runs so far ({statement['run']}): epsilon {statement['composed_epsilon']:g}"
        f"{_of_budget(statement['total_epsilon'])}.",
    ]
    if statement.get("exempt_owners"):
        lines.append(describe_exemptions(statement))
    if statement["public_test_auc"] is not None:
        lines.append(f"AUC on the public test data: {statement['public_test_auc']:.3f}.")
    if (accuracy := statement.get("public_test_accuracy")) is not None:
        lines.append(f"Accuracy on the public test data: {accuracy:.3f}.")
    if (after := statement.get("public_test_perplexity")) is not None:
        before = statement.get("untrained_perplexity")
        lines.append(f"Perplexity on the public test data: {after:g}{'' if before is None else f', from {before:g}'}.")
    if (taken := statement["steps_taken"]) < statement["steps"]:
        lines.append(f"Steps that the model has had: {taken:,}. The others were lost to a crash.")
    lines += [f"warning: {warning}" for warning in statement["warnings"]]
    return [*lines, f"Model: {statement['model']}", f"Privacy statement: {statement['statement']}"]


def _of_budget(total_epsilon: float | None) -> str:
    return "" if total_epsilon is None else f", of a budget of {total_epsilon:g}"


def _with_capacity(
    allow_withdrawn: bool, dataset: str | None = None, dataset_version: int | None = None, **settings: Any
) -> dict[str, Any]:
    if dataset is not None:
        version = open_version(dataset, dataset_version, allow_withdrawn=allow_withdrawn)
        settings["capacity"] = max(1, version.max_contribution)
    return settings
