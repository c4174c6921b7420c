"""What may change while checked records wait for publication. After an approval, records may only be taken out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.publishing.old_formats import joins_binary_forms
from contribution_bounding.results.steps import Checked


class UnapprovedChangeError(BoundingError):
    """The records would have to change in another way than by losing some."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}, so the version could hold records that nobody has approved. Nothing is published. Clear the "
            "task extract together with its downstream tasks, and approve again."
        )


def require_approved_base(manifests: Sequence[Manifest], approved_base: str | None) -> None:
    """Refuse to append to the records of a run that has published since the approved version was made."""
    since = takewhile(lambda manifest: manifest.path != approved_base, reversed(manifests))
    if not all(manifest.is_withdrawal for manifest in since):
        raise UnapprovedChangeError("Another run has added a version")


def have_tables_changed(
    checked: Checked, dataset: Dataset, options: Options, capacities: Any, backend: Backend, beside: Location
) -> bool:
    """Read a run's capacities, aliases and exempt owners again, and tell whether its check had other ones."""
    options = replace(options, known_users=None)  # somebody who leaves that list has not opted out
    options = load_id_tables(replace(options, joins_binary_forms=joins_binary_forms(dataset.manifests())))
    if (options.aliases_sha256, options.exempt_sha256) != (
        checked.given_aliases_sha256,
        checked.options.get("exempt_sha256"),
    ):
        return True
    if capacities is None:
        return False
    with backend.working("Reading capacities", beside) as work:
        table = work.tables.read_capacities(capacities, options)
        return table is None or table.merge_aliases(options.aliases).digest() != checked.capacities_sha256
