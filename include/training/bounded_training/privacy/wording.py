"""Privacy statements in words, for the command, a task's log and the model card."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bounded_training.privacy.statements import describe_exemptions


def statement_lines(statement: dict[str, Any]) -> list[str]:
    """Put a privacy statement into words."""
    score, part = statement.get("score"), "a part of " if statement.get("part") else ""
    lines = [
        f"Trained on {part}version {statement['version']}: "
        f"{statement['records']:,} records, b = {statement['capacity']}.",
        f"User-level epsilon {statement['epsilon']:g} at delta {statement['delta']:g}: noise multiplier "
        f"{statement['noise_multiplier']}, rate {statement['sample_rate']:g}, {statement['steps']:,} steps.",
        f"All runs so far ({(score or statement)['run']}): epsilon {statement['composed_epsilon']:g}"
        f"{of_budget(statement['total_epsilon'])}.",
        *filter(None, [statement.get("composition")]),
        *not_covered_lines(statement),
    ]
    if (fits := statement.get("next_epsilon")) is not None:
        lines.append(
            f"Another run like this one can have epsilon {fits:g}." if fits else "No other run fits the budget."
        )
    lines += _owner_lines(statement)
    if score:
        lines += score_lines(score)
    if statement.get("public_test_auc") is not None:
        lines.append(f"AUC on the public test data: {statement['public_test_auc']:.3f}.")
    if (accuracy := statement.get("public_test_accuracy")) is not None:
        lines.append(f"Accuracy on the public test data: {accuracy:.3f}.")
    if (after := statement.get("public_test_perplexity")) is not None:
        before = statement.get("untrained_perplexity")
        lines.append(f"Perplexity on the public test data: {after:g}{'' if before is None else f', from {before:g}'}.")
    if (taken := statement["steps_taken"]) < statement["steps"]:
        lines.append(f"Steps that the model has had: {taken:,}. The others were lost to a crash, or never taken.")
    lines += [f"warning: {warning}" for warning in statement["warnings"]]
    if "model" in statement:  # only a job knows where its model is
        lines += [f"Model: {statement['model']}", f"Privacy statement: {statement['statement']}"]
    return lines


def _owner_lines(statement: Mapping[str, Any]) -> Iterator[str]:
    if statement.get("exempt_owners"):
        yield describe_exemptions(statement)
    if statement.get("uses_known_users"):
        yield "This version was published with a list of known users."
    if statement.get("retention"):
        yield statement["retention"]


def not_covered_lines(composed: Mapping[str, Any]) -> list[str]:
    """Say whom the epsilon of all runs together does not cover. Statements of earlier releases do not tell."""
    return [f"Not covered: {sentence}" for sentence in composed.get("not_covered", ())]


def of_budget(total_epsilon: float | None) -> str:
    """Return what follows an epsilon that counts against a budget."""
    return "" if total_epsilon is None else f", of a budget of {total_epsilon:g}"


def score_lines(score: Mapping[str, Any]) -> list[str]:
    """Put a private score into words. After each ± stands the standard deviation of the noise."""
    figures = [f"{score['metric']} {_with_noise(score['mean'], score['noise_std'])}"]
    if score.get("auc") is not None:
        figures.insert(0, f"AUC {_with_noise(score['auc'], score['auc_noise_std'])}")
    lines = [f"Score on {score['records']:,} held-out records, for epsilon {score['epsilon']:g}: {', '.join(figures)}."]
    if by_class := score.get("by_class"):
        classes = (f"{label} {_with_noise(item['accuracy'], item['noise_std'])}" for label, item in by_class.items())
        lines.append(f"Accuracy by class: {', '.join(classes)}.")
    return lines


def _with_noise(value: Any, deviation: Any) -> str:
    if value is None:
        return "unknown (too few records)"
    return f"{np.array2string(np.array(value), precision=3, floatmode='fixed', separator=', ')} ± {deviation:.3f}"
