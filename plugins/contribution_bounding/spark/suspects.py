"""The second look at user ids. It compares each with all others, so the distinct ids go to the driver."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import DataFrame

from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.suspects import find_suspect_ids
from contribution_bounding.results.summary import KINDS, USE_KNOWN_USERS, Suspects
from contribution_bounding.spark.scratch import Scratch

MOST_USERS = 20_000_000


def find_suspects(
    scratch: Scratch,
    users: DataFrame,
    count: int,
    name: str,
    options: Options,
    per_user: DataFrame | None,
    earlier: DataFrame | None = None,
) -> tuple[Suspects, ...]:
    """Collect the users on the driver and look for suspect ids, or report them as unexamined if `count` is too high.

    Each frame has two columns: a user, and their number of records or their capacity.
    """
    if count > MOST_USERS:
        return (Suspects("unexamined", count, name, f"{KINDS['unexamined'][1]} {USE_KNOWN_USERS}"),)

    def collected(frame: DataFrame) -> tuple[pa.Array, pa.Array]:
        keys, numbers = scratch.download(frame).columns
        return keys.cast(pa.large_string()).combine_chunks(), numbers.to_numpy()

    capacities = None if per_user is None else Capacities(*collected(per_user))
    doubts = find_suspect_ids(*collected(users), options, capacities, None if earlier is None else collected(earlier))
    return doubts.describe(lambda some: name)
