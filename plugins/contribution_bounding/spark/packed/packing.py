"""Cut records into blocks, and save each block as arrays. Contents never get this far."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.options import Options
from contribution_bounding.ownership.id_sets import IdSet, as_texts, find_rows
from contribution_bounding.selection.contest import PAIR_MARK, USER_MARK
from contribution_bounding.spark.entries import Entries, number_values, without_keys
from contribution_bounding.spark.packed.arrays import hash_keys
from contribution_bounding.spark.packed.jobs import Notes
from contribution_bounding.spark.packed.lists import RECORD_BITS
from contribution_bounding.spark.packed.parts import Message, Part

# Messages grow as blocks times shards, so blocks are as large as one task can comfortably hold.
BLOCK_BYTES = 96 * 2**20
SLICE_ROWS = 2**16
KNOWN_USERS = "known-users"


class Packer:
    """Packs rows that have an `id`, its `hash` and owners, and perhaps `weight`, `group` and some flags.

    Those are `left_out`, `flaw`, and `published` for a record to which `known_users` does not apply.
    """

    def __init__(
        self,
        folder: Location,
        read_entries: Callable[[pa.RecordBatch], Entries],
        options: Options,
        exempt: Sequence[str],
        known_users: pa.Array | None = None,
    ) -> None:
        self.has_known_users = known_users is not None
        if self.has_known_users:
            Part(folder, KNOWN_USERS).save("keys", values=known_users)
        self.folder, self.read_entries = folder.without_connection, read_entries
        self.exempt = pa.array(exempt, pa.large_string())
        self.drops_missing, self.has_groups = options.on_missing_owner == "drop", bool(options.group_capacity)

    def pack(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Message]:
        """Save the rows as blocks, and yield a note on each."""
        held: list[pa.RecordBatch] = []
        rows = size = 0
        for batch in batches:
            for start in range(0, len(batch), SLICE_ROWS):
                held.append(some := batch.slice(start, SLICE_ROWS))
                rows, size = rows + len(some), size + some.nbytes
                if size >= BLOCK_BYTES or rows + SLICE_ROWS > 1 << RECORD_BITS:
                    yield self.save_block(_take_all(held))
                    rows = size = 0
        if held:
            yield self.save_block(_take_all(held))

    def save_block(self, batch: pa.RecordBatch) -> Message:
        """Save these rows as one block, and return the note on it."""
        names = batch.schema.names
        block = Part(locate(self.folder), f"block-{secrets.token_hex(8)}")
        entries, exempt_found = self.read_entries(batch), np.zeros(0, np.int32)
        unknown_hashes, unknown_records = np.zeros(0, np.uint64), 0
        if self.has_known_users:
            entries, unknown_hashes, unknown_records = self._drop_unknown_owners(entries, batch)
        if len(self.exempt):
            as_exempt = pc.index_in(entries.keys.cast(pa.large_string()), self.exempt)
            entries = without_keys(entries, as_exempt.is_valid().to_numpy(zero_copy_only=False))
            exempt_found = as_exempt.drop_null().to_numpy()
        if self.has_groups:
            entries = _add_pairs(entries, batch["group"])

        is_candidate = ~entries.missing if self.drops_missing else np.ones(len(batch), np.bool_)
        if "left_out" in names:
            is_candidate &= ~np.array(batch["left_out"], np.bool_)
        block.save("candidates", flags=is_candidate)
        for name in {"id", "hash", "weight"}.intersection(names):
            block.save(name, values=batch[name])
        ranks = {} if entries.ranks is None else {"ranks": entries.ranks}
        block.save("entries", rows=entries.rows.astype(np.int32), users=entries.users.astype(np.int32), **ranks)
        keys = {"key": entries.keys}
        if entries.written is not None:  # nearly all are written as their key, which an empty text says
            keys["written"] = pc.if_else(pc.equal(entries.keys, entries.written), "", entries.written)
        block.save("keys", **keys)
        block.note(
            name=pa.array([block.name]),
            entries=len(entries.rows),
            missing=int(entries.missing.sum()),
            exempt=exempt_found,
            unknown_hashes=unknown_hashes,
            unknown_records=unknown_records,
            flaws=pc.unique(batch["flaw"]).drop_null() if "flaw" in names else np.zeros(0, np.int32),
        )
        return block.notes[0]

    def _drop_unknown_owners(self, entries: Entries, batch: pa.RecordBatch) -> tuple[Entries, np.ndarray, int]:
        """Make each unknown owner of a new record a missing one. Also return their hashes, and count those records."""
        keys, known = as_texts(entries.keys), Part(locate(self.folder), KNOWN_USERS).load("keys")["values"]
        is_unknown_key = find_rows(keys, pa.array(known)) < 0
        is_unknown = is_unknown_key[entries.users]
        if "published" in batch.schema.names:
            is_unknown &= ~np.array(batch["published"], np.bool_)[entries.rows]
        rows, users = np.unique(entries.rows[is_unknown]), np.unique(entries.users[is_unknown])
        entries.missing[rows] = True
        ranks = None if entries.ranks is None else entries.ranks.filter(pa.array(~is_unknown))
        entries = entries._replace(rows=entries.rows[~is_unknown], users=entries.users[~is_unknown], ranks=ranks)
        # By value, since a key stands once for each spelling, and not every one of those has an entry.
        is_unused = is_unknown_key & ~IdSet.of(keys.take(entries.users[is_unknown_key[entries.users]])).holds(keys)
        return without_keys(entries, is_unused), hash_keys(keys.take(users)), len(rows)


def list_blocks(packed: Notes) -> list[str]:
    """Return the names of the packed blocks, the largest first, so that dealing them out gives even shares."""
    names = pa.concat_arrays(packed.each("name"))
    return list(names.take(np.argsort(-packed.joined("entries"))).to_pylist())


def _take_all(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Join the batches into one, and empty the list so that they are not held twice."""
    table = pa.Table.from_batches(batches).combine_chunks()
    batches.clear()
    (batch,) = table.to_batches()
    return batch


def _add_pairs(entries: Entries, groups: pa.Array) -> Entries:
    """Add the pair of each owner and the record's group as one more owner, with the keys of `selection/contest.py`."""
    encoded, keys = pc.dictionary_encode(groups), entries.keys.cast(pa.string())
    pairs, distinct = number_values(
        pa.array(entries.users.astype(np.int64) << 32 | encoded.indices.to_numpy()[entries.rows])
    )
    codes = distinct.to_numpy()
    names = encoded.dictionary.take(codes & 0xFFFFFFFF).cast(pa.string())
    lengths = pc.binary_length(names).cast(pa.string())
    pair_keys = pc.binary_join_element_wise(PAIR_MARK, lengths, ":", names, keys.take(codes >> 32), "")
    marked = pa.concat_arrays([pc.binary_join_element_wise(USER_MARK, keys, ""), pair_keys]).cast(pa.large_string())
    written = entries.written
    return Entries(
        np.tile(entries.rows, 2),
        np.concatenate([entries.users, len(keys) + pairs]),
        marked,
        None if written is None else pa.concat_arrays([written, pa.nulls(len(codes), written.type)]),
        entries.missing,
        None if entries.ranks is None else pa.concat_arrays([entries.ranks, entries.ranks]),
    )
