"""
### Bound contributions

Extracts records, caps every user at their capacity, recounts with Great Expectations, and publishes
an immutable version for DP training. If a check fails, nothing is published.

The form chooses how to bound. What is read and where it goes is set by the deployment, in the
`BOUNDING_*` settings; without them the sample messages are used.
"""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from contribution_bounding.compat import DAG, CronDataIntervalTimetable, Param  # for any version of Airflow
from contribution_bounding.operators import contribution_bounding_group
from contribution_bounding.settings import is_set, setting

PROJECT = Path(__file__).resolve().parents[1]
MAX_CAPACITY = setting("MAX_CAPACITY")
ON_SUSPECT_IDS = setting("ON_SUSPECT_IDS", "warn")

if is_set("WEIGHT_COLUMN"):
    ORDERS = ["weight", "optimal"]
elif is_set("WEIGHT_BY"):
    ORDERS = ["optimal", "weight"]
else:
    ORDERS = ["optimal", "least_contested", "fewest_owners", "random", *(["preference"] if is_set("OWNERSHIP") else [])]
# A deployment on Spark keeps the default that it has always had.
DEFAULT_ORDER = "least_contested" if setting("ENGINE") == "spark" and "least_contested" in ORDERS else ORDERS[0]

source: dict[str, Any]
if setting("INPUT"):
    source = {
        "source": setting("INPUT"),
        "owner_columns": setting("OWNER_COLUMNS", "owners").split(","),
        "records_path": setting("RECORDS_PATH"),
        "column_names": setting("COLUMN_NAMES"),
        "schema": setting("SCHEMA"),
    }
else:
    source = {
        "conn_id": setting("CONN_ID"),
        "sql": "messages.sql",
        "capacities_sql": None if setting("CAPACITIES") else "capacities.sql",
        "owner_columns": setting("OWNER_COLUMNS", "sender,recipients").split(","),
    }


def owners_field(name: str, description: str) -> Param:
    """Return a text field of the form, which the setting of this name fills in."""
    title = name.replace("_", " ").capitalize()
    return Param(setting(name), type=["null", "string"], title=title, section="Owners", description=description)


def policy_on_suspects(params: dict[str, Any]) -> str:
    """Be strict where the form changes how owners are read, since a slip there would become the latest version."""
    is_changed = any((params[name] or None) != setting(name.upper()) for name in ("owner_separator", "owner_pattern"))
    return "error" if is_changed else ON_SUSPECT_IDS


def window_field(title: str, description: str) -> Param:
    """Return a field of the form for one end of the window."""
    return Param(
        None, type=["null", "string"], format="date-time", title=title, section="Window", description=description
    )


with DAG(
    "bound_contributions",
    description="Cap each user's records, check the result and publish it for DP training",
    doc_md=__doc__,
    schedule=CronDataIntervalTimetable(setting("SCHEDULE"), timezone="UTC"),
    start_date=datetime(1990, 1, 1, tzinfo=UTC),  # early, so that any past interval can be backfilled
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(seconds=setting("RETRY_SECONDS"))},
    template_searchpath=str(PROJECT / "include" / "sql"),
    user_defined_macros={"policy_on_suspects": policy_on_suspects},
    tags=["differential-privacy"],
    # Airflow's number field changes what is typed. With "string" first and `examples`, the form shows a text field.
    # The task then holds the text to the limits.
    params={
        "capacity": Param(
            setting("CAPACITY", min(4, MAX_CAPACITY)),
            type=["string", "integer"],
            examples=[min(4, MAX_CAPACITY)],
            minimum=1,
            maximum=MAX_CAPACITY,
            title="Capacity",
            description="The most records that one user may own. More keeps more data, but needs more noise."
            + (" Lowering it withdraws records for good." if setting("MODE") == "append" else ""),
        ),
        "order": Param(
            setting("ORDER", DEFAULT_ORDER),
            type="string",
            enum=ORDERS,
            title="Order",
            description="Which records users prefer. 'optimal' keeps the most; 'random' favours few owners the least.",
        ),
        "max_rounds": Param(
            None,
            type=["null", "string", "integer"],
            examples=[10],
            minimum=1,
            title="Round limit",
            description="Leave empty to go on until no record is eligible.",
        ),
        "seed": Param(
            0,
            type=["string", "integer"],
            examples=[0],
            title="Seed",
            description="The same seed, ids, owners and capacities keep the same records.",
        ),
        "owner_separator": Param(
            setting("OWNER_SEPARATOR"),
            type=["null", "string", "array"],
            title="Owner separators",
            section="Owners",
            description='What parts the owners in a cell: one text, or a list such as [",", " and "].',
        ),
        "owner_pattern": owners_field(
            "OWNER_PATTERN",
            "In place of separators: a regular expression, of which each match in a cell is an owner. "
            "Never type an id here: Airflow and the dataset keep it.",
        ),
        "aliases": owners_field(
            "ALIASES", "The location of a file with the columns alias and user_id. Never type an id here."
        ),
        "window_start": window_field(
            "Window start", "Extract records from this time. Empty: the run's interval in append mode, else all."
        ),
        "window_end": window_field("Window end", "Extract records before this time. Empty: up to the time of the run."),
    },
):
    contribution_bounding_group(
        "bounding",
        **source,
        destination=setting("OUTPUT", str(PROJECT / "output" / "messages")),
        registry=setting("REGISTRY"),
        within_budget=setting("WITHIN_BUDGET"),
        engine=setting("ENGINE"),
        spark_conn_id=setting("SPARK_CONN_ID"),
        staging=setting("STAGING"),
        mode=setting("MODE"),
        must_exist=setting("MUST_EXIST"),
        time_column=setting("TIME_COLUMN"),
        on_changed=setting("ON_CHANGED"),
        on_duplicate=setting("ON_DUPLICATE"),
        retain_for=setting("RETAIN_FOR"),
        id_column=setting("ID_COLUMN"),
        owner_separator="{{ params.owner_separator }}",
        owner_pattern="{{ params.owner_pattern }}",
        # The form can replace the deployment's aliases, but an emptied field must not drop them.
        aliases="{{ params.aliases }}" if setting("ALIASES") else "{{ params.aliases or {} }}",
        exempt=setting("EXEMPT"),
        known_users=setting("KNOWN_USERS"),
        on_suspect_ids="{{ policy_on_suspects(params) }}",
        on_missing_owner=setting("ON_MISSING_OWNER"),
        ownership=setting("OWNERSHIP"),
        capacities=setting("CAPACITIES"),
        weight_column=setting("WEIGHT_COLUMN"),
        weight_by=setting("WEIGHT_BY"),
        group_column=setting("GROUP_COLUMN"),
        group_capacity=setting("GROUP_CAPACITY"),
        min_share_kept=setting("MIN_SHARE_KEPT"),
        max_share_withdrawn=setting("MAX_SHARE_WITHDRAWN"),
        keep_versions=setting("KEEP_VERSIONS"),
        max_epsilon=setting("MAX_EPSILON"),
        max_delta=setting("MAX_DELTA"),
        capacity="{{ params.capacity }}",
        order="{{ params.order }}",
        max_rounds="{{ params.max_rounds }}",
        seed="{{ params.seed }}",
        window_start="{{ params.window_start }}",
        window_end="{{ params.window_end }}",
        refuse_unknown_conf=True,
    )
