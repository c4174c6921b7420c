"""What a new version no longer protects, and what its run asked for in vain."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from contribution_bounding.core.columns import fold
from contribution_bounding.core.dataset import latest
from contribution_bounding.core.documents import USES_KNOWN_USERS, Manifest, StatedCeiling
from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.steps import PlanSummary

log = logging.getLogger(__name__)


def refuse_forgotten_known_users(state: DatasetState, uses_known_users: bool | None) -> None:
    """Refuse a run that says nothing of `known_users`, if the latest or the last version has used them."""
    versions = [state.newest, state.manifests[-1]] if state.newest else []
    if uses_known_users is None and any(item.options.get(USES_KNOWN_USERS) for item in versions):
        raise BoundingError(
            f"{state.dataset.root} was last published with known_users, and this run has none. Give them again. To "
            "go on without them for good, set known_users to False."
        )


def warn_of_rules(
    now: Manifest, state: DatasetState, plan: PlanSummary, lifted: int, ceiling: StatedCeiling | None
) -> list[str]:
    """Log and return the warnings of a version, with those of the entries since the version before it."""
    earlier = [item for item in state.manifests if item.version < now.version]
    entries_reported = earlier[-1].opt_outs_read if earlier else 0
    warnings = [warning for entry in state.entries[entries_reported:] for warning in entry.warnings]
    if lifted:
        warnings.append(f"Opt-outs that this run's capacities no longer hold, and so lift: {lifted:,}.")
    if held := plan.limits_not_raised:
        warnings.append(f"Personal limits that were not raised, as only a run for the newest data can do so: {held:,}.")
    if ceiling and ceiling.after(state.rules.ceiling) != state.rules.ceiling:
        warnings.append(f"max_epsilon stays {state.rules.ceiling}, as only a run for the newest data can raise it.")
    if before := latest(earlier):
        for lost in _find_lost_protection(before, now, state):
            warnings.append(f"Unlike version {before.version}, this one does not read {lost}")
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def _find_lost_protection(before: Manifest, now: Manifest, state: DatasetState) -> Iterator[str]:
    still_read = set(map(fold, now.options["owner_columns"]))
    if gone := [name for name in before.options["owner_columns"] if fold(name) not in still_read]:
        yield f"the owners in {', '.join(gone)}: those people now have no cap and no privacy guarantee."
    if before.options.get(USES_KNOWN_USERS) and not now.options.get(USES_KNOWN_USERS):
        yield "known_users: an id that is misread can now pass a cap or an opt-out."
    if before.options["capacity"] == 0 and now.options["capacity"] > 0:
        yield "a consent list: users who were never on it are now published."
    if state.unrecorded.limits and before.capacities_sha256 and not now.capacities_sha256:
        yield "per-user capacities: opt-outs go on, but other limits do not."
