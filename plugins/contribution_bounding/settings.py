"""The settings of a deployment. The provider's info, the options of `make` and the table in the docs come from here.

A setting is read from the environment variable `BOUNDING_<NAME>`. In Airflow it may also stand in the section
`[contribution_bounding]` of the configuration, in lower case.
"""

from __future__ import annotations

import difflib
import os
import sys
from dataclasses import dataclass
from typing import Any

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS
from contribution_bounding.options.declaring import refuse_unknown_names
from contribution_bounding.options.pattern_addresses import refuse_address_in_pattern

__all__ = ["is_set", "setting"]
SECTION = "contribution_bounding"
# Without one of these a run is still green, but protects less. So a name that is nearly one of them is refused.
PROTECTING = (
    *("CAPACITIES", "ALIASES", "KNOWN_USERS", "OWNER_COLUMNS"),
    *("TOTAL_EPSILON", "MAX_EPSILON", "RETAIN_FOR", "MUST_EXIST", "REGISTRY"),
)


@dataclass(frozen=True)
class Setting:
    """What a setting means. Its value is a number if `kind` says so, and otherwise text."""

    meaning: str
    default: Any = None
    kind: type = str


OPTION_SETTINGS = (
    "id_column owner_separator owner_pattern aliases exempt known_users on_suspect_ids records_path column_names "
    "schema ownership capacities weight_column weight_by group_column group_capacity on_duplicate on_missing_owner"
)
SETTINGS = {
    "INPUT": Setting("files to read, in place of the queries"),
    "CONN_ID": Setting("the database of the queries", "sample_messages"),
    "OUTPUT": Setting("the dataset; by default output/messages in the project"),
    "REGISTRY": Setting("a folder or URI through which datasets share withdrawals, aliases and each person's budget"),
    "WITHIN_BUDGET": Setting("true caps each person at what they can still afford; it needs REGISTRY and replace mode"),
    "STAGING": Setting("a folder or URI that all workers reach; by default one under AIRFLOW_HOME"),
    "MODE": Setting("replace or append", "replace"),
    "SCHEDULE": Setting("a cron expression, in UTC", "0 0 * * *"),
    "CAPACITY": Setting("the capacity that the form offers; by default 4, or the maximum if that is less", kind=int),
    "MAX_CAPACITY": Setting("the highest capacity that the form accepts", 64, int),
    "ORDER": Setting("the order that the form offers: optimal, weight with WEIGHT_COLUMN, least_contested on Spark"),
    "OWNER_COLUMNS": Setting("separated by commas; by default owners, and for the queries sender,recipients"),
    **{name.upper(): Setting(OPTIONS[name].help) for name in OPTION_SETTINGS.split()},
    "TIME_COLUMN": Setting("holds each record's time; only those in the run's window are kept"),
    "ON_CHANGED": Setting("in append mode, update lets a window that is read again correct its records", "keep"),
    "RETAIN_FOR": Setting("in append mode, the age at which records leave, such as 365d"),
    "MUST_EXIST": Setting("true refuses to start a new dataset; set it once the first run has published"),
    "MIN_SHARE_KEPT": Setting("fail if less than this share, from 0 to 1, was kept"),
    "ENGINE": Setting("local or spark", "local"),
    "SPARK_CONN_ID": Setting("the cluster's connection; without one, Spark runs on the worker"),
    "MAX_SHARE_WITHDRAWN": Setting("refuse an append run or a withdrawal that takes more than this share", 0.5),
    "KEEP_VERSIONS": Setting("delete the records of all but this many newest versions"),
    "RETRY_SECONDS": Setting("the wait before each of two retries", 60, int),
    "MAX_EPSILON": Setting(
        "the dataset's budget, which is stored when it is published and no trainer can raise", kind=float
    ),
    "MAX_DELTA": Setting("the delta at which MAX_EPSILON is judged; 1e-6 at first", kind=float),
    "TOTAL_EPSILON": Setting(
        "the trainer's own budget; the default yields to a stricter one, and to MAX_EPSILON", 10.0, float
    ),
    "DELTA": Setting("the delta of each training run", 1e-6, float),
    "LANGUAGE_MODEL": Setting("on a hub or in a folder; if set, the form prefers it", "HuggingFaceTB/SmolLM2-135M"),
    "MODELS": Setting("where models go; by default the dataset's name with -models"),
    "TEXT_COLUMN": Setting("the text that the trainer learns from", "text"),
    "LABEL_COLUMN": Setting("the label that the classifier learns", "label"),
    "PUBLIC_TEST": Setting("a public Parquet file to measure quality on"),
    "SCORE_EPSILON": Setting(
        "what the form offers to spend on a score on held-out records; by default none", kind=float
    ),
    "TEST_SHARE": Setting(
        "the share of the records that is held out; by default 0.2 with a score, and else none", kind=float
    ),
    "PROMPT_COLUMN": Setting("with LANGUAGE_MODEL and REPLY_COLUMN, the replies alone are learnt"),
    "REPLY_COLUMN": Setting("see PROMPT_COLUMN"),
    "MESSAGES_COLUMN": Setting("with LANGUAGE_MODEL, chats of which the assistant's messages are learnt"),
    "LABELS": Setting("separated by commas; LANGUAGE_MODEL is then an encoder that learns to classify"),
    "TRAIN_AFTER_WITHDRAWAL": Setting("true also trains, and spends, on a version that a withdrawal made", "false"),
    "TRAINING_FUNCTION": Setting("your own, as package.module:function", "bounded_training.reference:train"),
    "TRAINING_PYTHON": Setting("the interpreter that has bounded_training; by default the project's .venv-training"),
    "EXAMPLE_OUTPUT": Setting("where reuse_bounding_operator writes; by default output/photos in the project"),
    "THREADS": Setting("the cores to use; by default those that the process may, up to eight", kind=float),
    "MEMORY_GB": Setting("the memory that a job may need; by default the container's or the machine's", kind=float),
}


def setting(name: str, default: Any = None) -> Any:
    """Return the value of a setting, such as "OUTPUT". If it is not set, return `default` or its declared default."""
    if not (text := _read_text(name)):
        if name in PROTECTING:
            _refuse_misspelling(name)
        return SETTINGS[name].default if default is None else default
    if name == "OWNER_PATTERN":  # Airflow stores it as the default of a Param
        refuse_address_in_pattern(text)
    try:
        return SETTINGS[name].kind(text)
    except ValueError:
        raise BoundingError(
            f"BOUNDING_{name} must be a {'whole ' if SETTINGS[name].kind is int else ''}number."
        ) from None


def is_set(name: str) -> bool:
    """Tell whether the deployment gives a setting a value."""
    return bool(_read_text(name))


def _read_text(name: str) -> str | None:
    refuse_unknown_names("setting()", [name], SETTINGS)
    if (text := os.environ.get(f"BOUNDING_{name}")) or "airflow" not in sys.modules:  # the function never loads it
        return text
    from contribution_bounding.compat import conf

    return conf.get(SECTION, name.lower(), fallback=None)


def _refuse_misspelling(name: str) -> None:
    prefixes = ("BOUNDING_", f"AIRFLOW__{SECTION.upper()}__")
    given = {key.removeprefix(prefix) for key in os.environ for prefix in prefixes if key.startswith(prefix)}
    if "airflow" in sys.modules:
        from contribution_bounding.compat import conf

        given.update(map(str.upper, conf.get_options_including_defaults(SECTION)))
    if nearest := difflib.get_close_matches(name, given - SETTINGS.keys(), 1, 0.8):
        raise BoundingError(
            f"There is no setting {nearest[0]}, and {name} is not set. Rename it to {name}, or remove it."
        )
