"""The steps of `spark/packed` in this process, so that hundreds of graphs can be tried in seconds."""

import random

import numpy as np
import pyarrow as pa

from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.ownership import id_hashes
from contribution_bounding.selection.summary import Matching
from contribution_bounding.spark.entries import read_lists
from contribution_bounding.spark.packed.graph import Limits, build_graph, list_ids, list_users
from contribution_bounding.spark.packed.jobs import Jobs, Notes
from contribution_bounding.spark.packed.orders import run_order
from contribution_bounding.spark.packed.packing import Packer, list_blocks
from contribution_bounding.spark.packed.parts import DRIVER, Part
from contribution_bounding.spark.packed.ranking import shuffle_records
from contribution_bounding.spark.packed.summary import summarise


class UnreliableJobs(Jobs):
    """Delivers messages in any order, and runs some steps twice, as Spark does after losing an executor."""

    def __init__(self, folder, blocks, shards, call):
        super().__init__(folder, blocks, shards)
        self.chance, self.call, self.sent = random.Random(0), call, []

    def run_stages(self, stages, entries):
        messages = []
        for stage in stages:
            self.chance.shuffle(messages)
            received, messages = messages, [message for message in messages if message.to == DRIVER]
            for number in range(len(stage.names)):
                inbox = [message for message in received if message.to == number]
                for _ in range(self.chance.choice([1] * 9 + [2])):
                    sent = self.call(stage.run, number, inbox)
                messages += sent
                self.sent += [(getattr(stage.step, "func", stage.step).__name__, message.rows) for message in sent]
        return messages


def call_here(function, *arguments):
    return function(*arguments)


def select(folder, records, cuts, shards, capacities=None, exempt=(), call=call_here, **settings):
    """Return the kept ids, the summary and the jobs. `records` has the columns that `Packer` takes."""
    options, folder = Options.parse(**settings), locate(folder)
    hashes = id_hashes.hash_integers(records["id"].to_numpy(), options.seed)
    rows = records.append_column("hash", [hashes]).append_column(
        "missing", [[not own for own in records["owners"].to_pylist()]]
    )
    packer = Packer(folder, read_lists, options, list(map(str, exempt)))
    pieces = [rows.slice(start, stop - start) for start, stop in zip([0, *cuts], [*cuts, len(rows)], strict=True)]
    packed = Notes(
        call(packer.save_block, pa.record_batch([column.combine_chunks() for column in piece], piece.schema.names))
        for piece in pieces
    )
    jobs = UnreliableJobs(folder, list_blocks(packed), shards, call)
    graph = build_graph(jobs, bool(options.group_capacity))

    for name in jobs.shard_names:
        _, numbers, keys, *_ = list_users(bool(options.group_capacity), False, shard := Part(folder, name))
        own = np.array([(capacities or {}).get(key, options.capacity) for key in keys.to_pylist()], np.int64)
        shard.save("limits", number=numbers, capacity=own, room=own)
    limits = Limits(options.capacity, options.group_capacity, dict.fromkeys(range(shards), "limits"))
    outcome, bound = run_order(graph, limits, shuffle_records(graph), options)
    summary = summarise(graph, limits, outcome, bound, Matching(packed.total("missing"), 0, 0, (), None), options)
    kept = [list_ids(outcome.kept, Part(folder, name, number))[0] for number, name in enumerate(jobs.blocks)]
    return sorted(pa.concat_arrays(kept).to_pylist()), summary, jobs
