"""Compile every kernel, by selecting from made-up records in every way."""

from __future__ import annotations

import os

import numpy as np
import pyarrow as pa

from contribution_bounding.engine.compiled import cache_folders
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS, Options
from contribution_bounding.ownership.hash_join import index_by_hash
from contribution_bounding.ownership.opening import Inputs, load_id_tables
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select


def warm_up() -> str:
    """Compile the kernels, and return the folder in which they are kept."""
    if not (folders := cache_folders()):
        raise BoundingError("No folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one.")
    # Three triangles around one user fall short of the prices' bound, so the search runs. A chain is for the waves.
    pairs = [[3 * n + a, 3 * n + (a + 1) % 3] for n in range(3) for a in range(3)] + [[9, 3 * n] for n in range(3)]
    pairs += [[n, n + 1] for n in range(20, 60)]
    numbers, users = np.arange(len(pairs)), pa.array(np.ravel(pairs))
    records = pa.table({"record_id": numbers, "weight": 1 + numbers % 2, "group": numbers % 2})
    ways = [
        {"order": order, "weight_column": "weight" if order == "weight" else None} for order in OPTIONS["order"].choices
    ]
    ways += [{"order": "optimal", "weight_column": "weight"}]
    for owners in (users, users.cast(pa.string())):
        links = pa.table({"record_id": numbers.repeat(2), "owner": owners, "rank": np.arange(len(users)) % 3})
        for way in ways:
            for groups in ({}, {"group_column": "group", "group_capacity": 1}):
                options = load_id_tables(Options.parse(capacity=1, exempt=[20], **way, **groups))
                select(Problem.read(Inputs.open(records, links, None, options), options), options, None)
    index_by_hash(users.cast(pa.string()))  # only large tables of users reach it
    return os.path.commonpath(folders)
