"""Records as the engine sees them: ids, owners and capacities, and nothing of their contents."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine import orders
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities, capacities_of
from contribution_bounding.ownership.duplicates import FirstRows
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.id_hashes import hash_ids
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.known_users import UnknownOwners, flag_unknown_users
from contribution_bounding.ownership.links import Links, read_links
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.patterns import MAY_MISS_OWNERS, find_cut_ids, refuse_cut_ids
from contribution_bounding.ownership.record_columns import (
    find_id_column,
    positions_in,
    read_ranking,
    read_record_ids,
    read_weights,
    warn_of_positions,
)
from contribution_bounding.ownership.suspects import find_suspect_ids, report_suspects
from contribution_bounding.results.summary import Suspects
from contribution_bounding.selection.summary import Matching
from contribution_bounding.tables.refusals import Place
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)

REPEATED_ID = (
    'Record ids must be unique. If rows were delivered twice, set on_duplicate (--on-duplicate) to "first". If each '
    "row links a record to one owner, give that table as ownership (--ownership), beside a table with one row for "
    "each record."
)


@dataclass(frozen=True)
class Problem:
    """Everything that selection may depend on."""

    ids: pa.ChunkedArray | None  # only where they were asked for
    graph: Hypergraph
    keys: pa.Array  # the users' normalised ids
    spellings: np.ndarray  # for each user, how many spellings were merged
    owner_missing: np.ndarray
    shuffled: np.ndarray  # the records that may be kept, by hash and then id
    place: Place  # of a record
    are_numbers: bool  # all user ids came as integers, which have one spelling
    weights: np.ndarray | None = None  # for order `weight`, only ranks: the lowest is the heaviest
    groups: pa.Array | None = None
    exempt_owners: int | None = None  # they are in no other field
    duplicate_rows: int = 0  # likewise
    unknown: UnknownOwners | None = None  # with `known_users`. They are in no other field but `owner_missing`

    @classmethod
    def read(
        cls,
        inputs: Inputs,
        options: Options,
        *,
        ids_needed_for: str | None = None,
        published: pa.ChunkedArray | None = None,
    ) -> Problem:
        """Read the ids, owners, weights and groups of the records, and shuffle those that may be kept.

        :param published: the ids of records that were released before, to which `known_users` does not apply
        """
        records = inputs.records
        needed_for = ids_needed_for or ("an ownership table" if inputs.ownership else None)
        id_column = find_id_column(records, options.id_column, needed_for=needed_for)
        if id_column is None:
            warn_of_positions(records)
        ids = read_record_ids(records, id_column)
        with ThreadPoolExecutor(1) as pool:
            shuffling = pool.submit(shuffle, ids, options.seed, records)
            links = read_links(records, inputs.ownership, ids, options)
            exempt_owners = unknown = None
            if options.uses_known_users:
                is_new = None if published is None else positions_in(ids, published) < 0
                links, unknown = _drop_unknown_owners(links, is_new, inputs, options)
            if options.exempt is not None:
                everybody, links = len(links.keys), links.without(find_exempt_users(options, inputs.capacities))
                exempt_owners = everybody - len(links.keys)
            if links.ranks is None:
                graph = Hypergraph.from_lists(links.counts, links.users, len(links.keys))
            else:
                graph = Hypergraph.from_links(links.records, links.users, len(ids), len(links.keys), links.ranks)
            shuffled = shuffling.result()

        for warning in links.cell_warnings:
            log.warning("%s", warning)
        shuffled = _keep_candidates(shuffled, ids, links.owner_missing, inputs, options)
        ids = ids if ids_needed_for else None
        pa.default_memory_pool().release_unused()
        weights, groups = _read_order_weights(records, graph, options), read_groups(records, options)
        return cls(
            ids,
            graph,
            links.keys,
            links.spellings,
            links.owner_missing,
            shuffled,
            records.place,
            links.are_numbers,
            weights,
            groups,
            exempt_owners,
            int((~records.is_first).sum()) if isinstance(records, FirstRows) else 0,
            unknown,
        )

    def match_capacities(
        self, options: Options, per_user: Capacities | None, earlier: tuple[pa.Array, np.ndarray] | None = None
    ) -> tuple[np.ndarray, Matching]:
        """Return each user's capacity and the figures on id matching, and report suspect ids.

        `earlier` holds the keys of the ledger's users, and the number of released records of each.
        """
        if options.reading.pattern:
            cut_ids = find_cut_ids(self.keys[:0] if per_user is None else per_user.keys, options)
            refuse_cut_ids(pc.is_in(cut_ids, self.keys).true_count)
        capacities, listed = capacities_of(self.keys, options.capacity, per_user)
        unmatched, merged = 0, int((self.spellings[listed] > 1).sum())
        if per_user is not None:
            unmatched = per_user.count - int(listed.sum())
        if per_user is not None and unmatched:  # they may be exempt, or be known from earlier versions
            known = IdSet.of(find_exempt_users(options, per_user), earlier[0] if earlier else ())
            unmatched -= len(per_user.find_listed(known - IdSet(self.keys)))
        suspects: tuple[Suspects, ...] = ()
        if not self.are_numbers or unmatched:
            found = find_suspect_ids(self.keys, self.graph.degrees, options, per_user, earlier)
            suspects = found.describe(self.first_place)
        report_suspects(suspects, options.on_suspect_ids)
        log_matching(unmatched, merged)
        merged_spellings = int(self.spellings.sum()) - len(self.keys)
        missing = int(self.owner_missing.sum())
        return capacities, Matching(
            missing, unmatched, merged_spellings, suspects, self.exempt_owners, self.duplicate_rows, self.unknown
        )

    def first_place(self, users: np.ndarray) -> str:
        """Return the place of the first record that any of these users owns."""
        entry = int(np.isin(self.graph.owners, users, kind="table").argmax())
        return self.place(int(np.searchsorted(self.graph.offsets, entry, "right")) - 1)


def _keep_candidates(
    rows: np.ndarray, ids: pa.ChunkedArray, lacks_owner: np.ndarray, inputs: Inputs, options: Options
) -> np.ndarray:
    """Return those of the rows that may be kept, and report any missing owner."""
    if lacks_owner.any():
        log_missing_owners(f"in {inputs.records.place(int(lacks_owner.argmax()))}", int(lacks_owner.sum()), options)
        if options.on_missing_owner == "drop":
            rows = rows[~lacks_owner[rows]]
    if inputs.withdrawn_ids is not None and len(inputs.withdrawn_ids):
        rows = rows[positions_in(ids, pa.chunked_array([inputs.withdrawn_ids]))[rows] < 0]
    return rows


def _drop_unknown_owners(
    links: Links, is_new: np.ndarray | None, inputs: Inputs, options: Options
) -> tuple[Links, UnknownOwners]:
    """Make each unknown owner of a new record a missing one, and count them."""
    is_unknown_user = flag_unknown_users(links.keys, options, inputs.capacities)
    if not is_unknown_user.any():
        return links, UnknownOwners(0, 0)
    known = links.without_flagged(is_unknown_user, None if is_new is None else ~is_new)
    has_unknown = known.counts < links.counts
    if is_new is not None:  # those of published records do not count
        is_unknown_user &= np.bincount(links.users[np.repeat(is_new, links.counts)], minlength=len(links.keys)) > 0
    unknown = UnknownOwners(int(is_unknown_user.sum()), int(has_unknown.sum()))
    if unknown.owners:
        unknown.report(inputs.records.place(int(has_unknown.argmax())), options)
    return replace(known, owner_missing=links.owner_missing | has_unknown), unknown


def _read_order_weights(records: Source, graph: Hypergraph, options: Options) -> np.ndarray | None:
    """Return the weights for `optimal`, their ranks (heaviest first) for `weight`, or None without weights."""
    if not options.is_weighted:
        return None
    if options.weight_column is None or not records.row_count:
        sizes = graph.sizes
        return sizes.astype(np.float64) if options.order == "optimal" else sizes.max(initial=0) - sizes
    column = records.require(options.weight_column)
    return read_weights(records, column) if options.order == "optimal" else read_ranking(records, column, "descending")


def shuffle(ids: pa.ChunkedArray | pa.Array, seed: int, source: Source | None = None) -> np.ndarray:
    """Return the positions of the ids, sorted by seeded hash and then as text. With `source`, refuse a repeated id."""
    ids = pa.chunked_array([ids]) if isinstance(ids, pa.Array) else ids

    def rank_ids(positions: np.ndarray) -> np.ndarray:
        # Equal ids have equal hashes, so every repeat is among the few that are asked about.
        texts = ids.take(positions).cast(pa.large_string())
        ranks = np.array(pc.rank(texts, tiebreaker="dense"))
        if source is not None and ranks.max() < len(ranks):
            by_id = np.lexsort((positions, ranks))
            repeats = np.flatnonzero(np.diff(ranks[by_id]) == 0)
            first = repeats[np.argmin(positions[by_id][repeats + 1])]
            earlier, later = (source.place(int(row)) for row in positions[by_id][first : first + 2])
            raise BoundingError(f"{later} has the same record id as {earlier}. {REPEATED_ID}")
        return ranks

    hashes = hash_ids(ids, seed)
    return orders.by_hash(hashes, rank_ids)


def log_matching(unmatched: int, merged: int) -> None:
    """Warn of capacities that match no user, and of capacities that cover several spellings of an id."""
    if unmatched:
        log.warning("Capacities for users who are not in the data: %d. Did an opt-out miss?", unmatched)
    if merged:
        log.warning("Capacities that cover several spellings of one id: %d. See exact_ids.", merged)


def log_missing_owners(first: str, count: int, options: Options) -> None:
    """Warn of records with a missing owner, or refuse them if the options say so. `first` says where the first is."""
    cause = f" {MAY_MISS_OWNERS}" if options.reading.pattern else ""
    if options.on_missing_owner == "error":
        others = "'drop'" if options.uses_known_users else "'drop' or 'keep'"
        raise BoundingError(f"An owner is missing {first}.{cause} Set on_missing_owner to {others} to go on.")
    fate = "dropped" if options.on_missing_owner == "drop" else "charged to their known owners only"
    log.warning("Records with a missing owner, %s: %d. The first is %s.%s", fate, count, first, cause)
