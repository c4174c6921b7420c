"""The privacy statement in a model card. The card travels with the model, so it names no place and no checksum."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bounded_training.core import __version__
from bounded_training.privacy.wording import not_covered_lines, score_lines

CARD_FILE = "README.md"


def add_privacy_section(card: Path, statement: Mapping[str, Any], on_version: Collection[str]) -> None:
    """Add the statement to a model card, or start one with it.

    :param on_version: the manifest's warnings. They are left out, since they name files and columns of the source
    """
    title = "# A model trained with user-level differential privacy\n"
    rows = {
        "Run": statement["run"],
        "Trained with": f"bounded-training {__version__}",
        "Epsilon, for each user": f"{statement['epsilon']:g}",
        "Delta": f"{statement['delta']:g}",
        "Epsilon of all runs on the dataset so far": f"{statement['composed_epsilon']:g}",
        "Dataset version": statement["version"],
        "Records": f"{statement['records']:,}",
        "Most records of one user": statement["capacity"],
        "Published with a list of known users": "yes" if statement.get("uses_known_users") else "no",
        "Noise multiplier": statement["noise_multiplier"],
        "Sample rate": f"{statement['sample_rate']:g}",
        "Steps": f"{statement['steps']:,}",
    }
    if score := statement.get("score"):
        rows["Epsilon of the score below, which is spent as well"] = f"{score['epsilon']:g}"
    lines = [
        card.read_text() if card.exists() else title,
        "## Privacy\n",
        "| | |\n|---|---|",
        *(f"| {name} | {value} |" for name, value in rows.items()),
        *(f"\n{line}" for line in (score_lines(score) if score else ())),
        f"\nAccounting: {statement['accounting']}. Adjacency: {statement['adjacency']}\n",
        *(f"{statement[name]}\n" for name in ("composition", "retention") if statement.get(name)),
        "Not protected:\n",
        *(f"- {line}" for line in statement["not_protected"]),
        *(f"\n{line}" for line in not_covered_lines(statement)),
        *(f"\n**Warning.** {line}" for line in statement["warnings"] if line not in on_version),
    ]
    card.write_text("\n".join(lines) + "\n")
