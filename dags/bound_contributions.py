"""
### Bound contributions

Extracts records, caps every user at their capacity, recounts with Great Expectations, and publishes
an immutable version for DP training. If a check fails, nothing is published.

The form chooses how to bound. What is read and where it goes is set by the deployment, in the
`BOUNDING_*` environment variables; without them the sample messages are used.
"""

from __future__ import annotations

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, CronDataIntervalTimetable, Param

from contribution_bounding.operators import contribution_bounding_group

PROJECT = Path(__file__).resolve().parents[1]


def setting(name: str, default: Any = None) -> Any:
    return os.environ.get(f"BOUNDING_{name}") or default


MAX_CAPACITY = int(setting("MAX_CAPACITY", 64))
ORDERS = [
    "optimal",
    "least_contested",
    "fewest_owners",
    "random",
    *(["preference"] if setting("OWNERSHIP") else []),
]
ORDERS = ORDERS[1:] if setting("ENGINE") == "spark" else ORDERS  # `optimal` needs the local engine
ORDERS = ["weight"] if setting("WEIGHT_COLUMN") else ORDERS

source: dict[str, Any]
if setting("INPUT"):
    source = {
        "source": setting("INPUT"),
        "owner_columns": setting("OWNER_COLUMNS", "owners").split(","),
        "time_column": setting("TIME_COLUMN"),
    }
else:
    source = {
        "conn_id": setting("CONN_ID", "sample_messages"),
        "sql": "messages.sql",
        "capacities_sql": None if setting("CAPACITIES") else "capacities.sql",
        "owner_columns": setting("OWNER_COLUMNS", "sender,recipients").split(","),
    }

with DAG(
    "bound_contributions",
    description="Cap each user's records, check the result and publish it for DP training",
    doc_md=__doc__,
    schedule=CronDataIntervalTimetable(setting("SCHEDULE", "0 0 * * *"), timezone="UTC"),
    start_date=datetime(1990, 1, 1, tzinfo=UTC),  # early, so that any past interval can be backfilled
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(seconds=int(setting("RETRY_SECONDS", 60)))},
    template_searchpath=str(PROJECT / "include" / "sql"),
    tags=["differential-privacy"],
    params={
        "capacity": Param(
            int(setting("CAPACITY", min(4, MAX_CAPACITY))),
            type="integer",
            minimum=1,
            maximum=MAX_CAPACITY,
            title="Capacity",
            description="The most records that one user may own. More keeps more data, but needs more noise."
            + (" Lowering it withdraws records for good." if setting("MODE") == "append" else ""),
        ),
        "order": Param(
            ORDERS[0],
            type="string",
            enum=ORDERS,
            title="Order",
            description="Which records users prefer. 'optimal' keeps the most; 'random' favours few owners the least.",
        ),
        "max_rounds": Param(
            None,
            type=["null", "integer"],
            minimum=1,
            title="Round limit",
            description="Leave empty to go on until no record is eligible.",
        ),
        "seed": Param(
            0,
            type="integer",
            title="Seed",
            description="The same seed, ids, owners and capacities keep the same records.",
        ),
        "window_start": Param(
            None,
            type=["null", "string"],
            format="date-time",
            title="Window start",
            section="Window",
            description="Extract records from this time. Empty: the run's interval in append mode, else all.",
        ),
        "window_end": Param(
            None,
            type=["null", "string"],
            format="date-time",
            title="Window end",
            section="Window",
            description="Extract records before this time. Empty: up to the time of the run.",
        ),
    },
):
    contribution_bounding_group(
        "bounding",
        **source,
        destination=setting("OUTPUT", str(PROJECT / "output" / "messages")),
        engine=setting("ENGINE", "local"),
        spark_conn_id=setting("SPARK_CONN_ID"),
        staging=setting("STAGING"),
        mode=setting("MODE", "replace"),
        id_column=setting("ID_COLUMN"),
        owner_separator=setting("OWNER_SEPARATOR"),
        ownership=setting("OWNERSHIP"),
        capacities=setting("CAPACITIES"),
        weight_column=setting("WEIGHT_COLUMN"),
        min_share_kept=setting("MIN_SHARE_KEPT"),
        capacity="{{ params.capacity }}",
        order="{{ params.order }}",
        max_rounds="{{ params.max_rounds }}",
        seed="{{ params.seed }}",
        window_start="{{ params.window_start }}",
        window_end="{{ params.window_end }}",
        refuse_unknown_conf=True,
    )
