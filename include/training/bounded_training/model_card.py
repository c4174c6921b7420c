"""The privacy statement in a model card. The card travels with the model, so it names no place and no checksum."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

CARD_FILE = "README.md"


def add_privacy_section(card: Path, statement: Mapping[str, Any]) -> None:
    """Add the statement to a model card, or start one with it."""
    title = "# A model trained with user-level differential privacy\n"
    rows = {
        "Epsilon, for each user": f"{statement['epsilon']:g}",
        "Delta": f"{statement['delta']:g}",
        "Epsilon of all runs on the dataset so far": f"{statement['composed_epsilon']:g}",
        "Dataset version": statement["version"],
        "Records": f"{statement['records']:,}",
        "Most records of one user": statement["capacity"],
        "Noise multiplier": statement["noise_multiplier"],
        "Sample rate": f"{statement['sample_rate']:g}",
        "Steps": f"{statement['steps']:,}",
    }
    lines = [
        card.read_text() if card.exists() else title,
        "## Privacy\n",
        "| | |\n|---|---|",
        *(f"| {name} | {value} |" for name, value in rows.items()),
        f"\nAccounting: {statement['accounting']}. Adjacency: {statement['adjacency']}\n",
        "Not protected:\n",
        *(f"- {line}" for line in statement["not_protected"]),
        *(f"\n**Warning.** {line}" for line in statement["warnings"]),
    ]
    card.write_text("\n".join(lines) + "\n")
