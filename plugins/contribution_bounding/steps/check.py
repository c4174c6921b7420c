"""Check a bounded file, and fingerprint the bytes that were checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from contribution_bounding.checks.recount import recount
from contribution_bounding.checks.verdict import judge_own, judge_recount, lower_limits
from contribution_bounding.data.files import list_files
from contribution_bounding.data.inputs import open_capacities, open_ownership, open_records
from contribution_bounding.data.storage import Location
from contribution_bounding.data.writing import write_file
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import SELECTION_OPTIONS, Options
from contribution_bounding.publishing.dataset import Dataset, Manifest
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, Ledger, require_same_matching
from contribution_bounding.publishing.publish import RaceLostError, combined_digest


@dataclass(frozen=True)
class CheckRequest:
    bounded: Location
    options: Options
    capacities: Any = None
    ownership: Location | None = None
    extract: Location | None = None
    min_share_kept: float | None = None
    expectations: Any = None
    # In append mode: the dataset, the folder of the version built on, and the extract's rows that it has.
    dataset: Dataset | None = None
    base: str | None = None
    seen_before: int = 0

    def __post_init__(self) -> None:
        if self.min_share_kept is not None and self.extract is None:
            raise BoundingError("min_share_kept needs extract: the records before bounding.")

    def require_head(self, head: Manifest | None) -> None:
        assert self.dataset is not None
        if (head and head["path"]) != self.base:
            raise RaceLostError(self.dataset.root)
        require_same_matching(head, self.options, self.ownership is not None, self.dataset.root)
        if head is not None and head["capacities_sha256"] and self.capacities is None:
            raise BoundingError(
                f"{self.dataset.root} was last published with per-user capacities, and this run has none, which "
                "would end every opt-out. Give them again; to lift them all, give an empty table."
            )

    @property
    def ledger_rows(self) -> Location:
        return self.bounded.parent / f"{self.bounded.name}.ledger.parquet"


def check_bounded(request: CheckRequest) -> dict[str, Any]:
    options = request.options
    digest = _digest(request.bounded)
    capacities = open_capacities(request.capacities, options)
    ledger = None
    if request.dataset is not None:
        ledger = Ledger.read(request.dataset)
        request.require_head(ledger.head)

    bounded = open_records(request.bounded, options)
    extract = None if request.extract is None else open_records(request.extract, options)
    counts = recount(bounded, options, open_ownership(request.ownership, options), capacities, extract, ledger)
    candidates = None if extract is None else extract.row_count - request.seen_before
    checks = judge_recount(counts, lower_limits(counts.figures, request.min_share_kept, candidates))
    if request.expectations:
        checks += judge_own(request.expectations, bounded)
    if _digest(request.bounded) != digest:
        raise BoundingError(f"{request.bounded} changed while it was being checked.")

    result = counts.figures | {"checks": checks, "sha256": digest, "ledger_uri": None, "ledger_sha256": None}
    if counts.ledger_rows is not None:
        write_file(request.ledger_rows, LEDGER_SCHEMA, counts.ledger_rows.to_batches(2**16))
        result |= {"ledger_uri": str(request.ledger_rows), "ledger_sha256": _digest(request.ledger_rows)}
    return result | {"capacities_sha256": capacities and capacities.digest()}


def describe_checked(before: dict[str, Any], request: CheckRequest, checked: dict[str, Any]) -> dict[str, Any]:
    """What publication needs. Of records that were selected elsewhere, only what the recount shows is known."""
    selected_here = "records_in" in before.get("summary", {})
    counted = {"records_kept": checked["records"], **{key: checked[key] for key in ("users", "max_contribution")}}
    return {
        "uri": str(request.bounded),
        "summary": before["summary"] if selected_here else counted,
        "options": request.options.describe() | ({} if selected_here else dict.fromkeys(SELECTION_OPTIONS)),
        "link_table": request.ownership is not None,
        "ownership_uri": request.ownership and str(request.ownership),
        "mode": before.get("mode", "replace"),
        **{key: before.get(key) for key in ("dataset", "base", "window")},
        **checked,
    }


def _digest(place: Location) -> str:
    return combined_digest([file.fingerprint() for file in list_files(place)])
