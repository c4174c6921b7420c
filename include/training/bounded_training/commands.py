"""One function for each command. Each returns its result as data and as text."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from bounded_training import trainer
from bounded_training.core.dataset import Dataset
from bounded_training.core.errors import hide_addresses
from bounded_training.core.storage import locate
from bounded_training.errors import TrainingError
from bounded_training.job import Settings
from bounded_training.privacy import spending
from bounded_training.privacy.accounting import epsilon_for, noise_for
from bounded_training.privacy.wording import statement_lines
from bounded_training.records.versions import open_version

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


def spent(dataset: str, delta: float | None = None, verify: str | None = None) -> Outcome:
    """List the runs on a dataset or a registry and compose their epsilon, or find the run that made some weights."""
    return spending.report_spending(Dataset(locate(dataset)), delta, None if verify is None else locate(verify))


def _with_capacity(
    allow_withdrawn: bool, dataset: str | None = None, dataset_version: int | None = None, **settings: Any
) -> dict[str, Any]:
    if dataset is not None:
        version = open_version(dataset, dataset_version, allow_withdrawn=allow_withdrawn)
        settings["capacity"] = max(1, version.max_contribution)
    return settings
