"""The last look before a commit: the copied version against the dataset's opt-outs as they are now."""

from __future__ import annotations

import logging
from datetime import datetime

from msgspec.structs import replace

from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.dataset import Dataset, latest
from contribution_bounding.publishing.holdings import Wanted
from contribution_bounding.publishing.manifest import Manifest
from contribution_bounding.publishing.opt_outs import OptOuts, as_array, remember, store_ids
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source, fold
from contribution_bounding.tables.storage import Location

log = logging.getLogger(__name__)


class OptedOutError(BoundingError):
    def __init__(self, root: Location) -> None:
        super().__init__(
            f"These records include some that were opted out of {root}, or their owners cannot be told, so they are "
            "not published. Give the bounding task dataset: it then leaves those out."
        )


def admitted(dataset: Dataset, manifest: Manifest, opt_outs: Location | None, *, is_run: bool) -> Manifest:
    """With what it has read and lifted. `opt_outs` lists the users with capacity 0 in this run."""
    options, lifted = holdings.stored_options(dataset, manifest), set[str]()
    if is_run:
        given = opt_outs and Source("", [parquet_part(opt_outs, str(opt_outs))]).column("id").combine_chunks()
        state, decision = remember(dataset, given, datetime.fromisoformat(manifest.data_time), options)
        in_force, lifted = decision.in_force, decision.lifted
    else:
        state = OptOuts.read(dataset)
        in_force = Wanted(as_array(state.users), as_array(state.records), options.exact_ids)
    earlier = [item for item in state.manifests if item.version < manifest.version]
    chain = [*earlier, manifest] if manifest.mode == "append" else [manifest]
    if manifest.version in holdings.find(dataset, chain, in_force).holding:
        raise OptedOutError(dataset.root)

    warnings = [f"Opt-outs that this run's capacities no longer hold, and so lift: {len(lifted):,}."] * bool(lifted)
    warnings += _narrowings(latest(earlier), manifest)
    for warning in warnings:
        log.warning("%s", warning)
    return replace(
        manifest,
        opt_outs_read=len(state.entries),
        opt_outs_known=is_run or not (earlier and earlier[-1].has_unrecorded_opt_outs),
        opt_outs_lifted=len(lifted),
        lifted=store_ids(dataset, f"_ledger/{manifest.folder_name}/lifted.parquet", as_array(lifted)),
        warnings=(*manifest.warnings, *warnings),
    )


def _narrowings(before: Manifest | None, now: Manifest) -> list[str]:
    """What a snapshot no longer protects. An append dataset refuses all this."""
    if before is None:
        return []
    kept = set(map(fold, now.options.get("owner_columns") or ()))
    gone = [name for name in before.options.get("owner_columns") or () if fold(name) not in kept]
    losses = {
        f"the owners in {', '.join(gone)}: those people now have no cap and no privacy guarantee": bool(gone),
        "aliases: one person may now have several caps": before.options.get("aliases_sha256")
        and not now.options.get("aliases_sha256"),
        "per-user capacities: opt-outs go on, but other limits do not": (
            before.capacities_sha256 and before.has_own_limits and not now.capacities_sha256
        ),
    }
    return [
        f"Unlike version {before.version}, this one does not read {what}." for what, is_so in losses.items() if is_so
    ]
