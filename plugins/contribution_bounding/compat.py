"""All that differs between the supported versions of Airflow, under the names that the newest uses."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import airflow

VERSION = tuple(map(int, re.findall(r"\d+", airflow.__version__)[:3]))
IS_AIRFLOW_2 = VERSION < (3,)
HAS_RUN_TABS = HAS_APPROVALS = VERSION >= (3, 1)
HAS_PARTITIONS = VERSION >= (3, 2)
# Between these the UI keeps its token in the browser's storage, so a plain link arrives without a login.
HAS_LOGIN_COOKIE = not (3,) <= VERSION < (3, 1, 1)

if TYPE_CHECKING or not IS_AIRFLOW_2:
    from airflow.sdk import (
        DAG,
        Asset,
        AssetAlias,
        BaseOperator,
        BaseOperatorLink,
        Context,
        ObjectStoragePath,
        Param,
        TaskGroup,
        XComArg,
        task,
        task_group,
    )
    from airflow.sdk.io import attach
else:
    from airflow.datasets import Dataset as Asset
    from airflow.datasets import DatasetAlias as AssetAlias
    from airflow.decorators import task, task_group
    from airflow.io.path import ObjectStoragePath
    from airflow.io.store import attach
    from airflow.models.baseoperator import BaseOperator
    from airflow.models.baseoperatorlink import BaseOperatorLink
    from airflow.models.dag import DAG
    from airflow.models.param import Param
    from airflow.models.xcom_arg import XComArg
    from airflow.utils.context import Context
    from airflow.utils.task_group import TaskGroup

if TYPE_CHECKING or VERSION >= (3, 1):
    from airflow.sdk import BaseHook
else:
    from airflow.hooks.base import BaseHook

if TYPE_CHECKING or VERSION >= (3, 2):
    from airflow.sdk import CronDataIntervalTimetable
    from airflow.sdk import conf as conf
    from airflow.sdk.exceptions import (
        AirflowFailException,
        AirflowNotFoundException,
        AirflowSkipException,
        ParamValidationError,
    )
else:
    from airflow.configuration import conf
    from airflow.exceptions import (
        AirflowFailException,
        AirflowNotFoundException,
        AirflowSkipException,
        ParamValidationError,
    )
    from airflow.timetables.interval import CronDataIntervalTimetable

__all__ = [
    "DAG",
    "HAS_APPROVALS",
    "AirflowFailException",
    "AirflowNotFoundException",
    "AirflowSkipException",
    "Asset",
    "AssetAlias",
    "BaseHook",
    "BaseOperator",
    "BaseOperatorLink",
    "Context",
    "CronDataIntervalTimetable",
    "ObjectStoragePath",
    "Param",
    "ParamValidationError",
    "TaskGroup",
    "XComArg",
    "attach",
    "task",
    "task_group",
]


def base_path() -> str:
    """Return where Airflow is served on its host: empty, unless it is behind a prefix."""
    address = conf.get("webserver" if IS_AIRFLOW_2 else "api", "base_url", fallback="")
    return str(urlsplit(address or "").path).rstrip("/")


def bundle_storage() -> Path | None:
    """Return the folder into which Airflow checks out its DAG bundles. Airflow 2 has none."""
    if IS_AIRFLOW_2:
        return None
    configured = conf.get("dag_processor", "dag_bundle_storage_path", fallback=None)
    return Path(configured) if configured else Path(tempfile.gettempdir(), "airflow", "dag_bundles")


def run_times(run: Any) -> tuple[Any, Any, Any, Any]:
    """Return the time from which the run was due, its logical date, and the start and end of its interval."""
    if IS_AIRFLOW_2 and run.run_type == "dataset_triggered":  # its interval is that of other DAGs' runs
        return run.logical_date, None, None, None
    due = run.logical_date if IS_AIRFLOW_2 else run.run_after
    return due, run.logical_date, run.data_interval_start, run.data_interval_end


def partition_of(run: Any) -> tuple[str | None, Any]:
    """Return the key of the run's asset partition, and the time at which it starts. Both may be None."""
    return getattr(run, "partition_key", None), getattr(run, "partition_date", None)  # from 3.2 and 3.3


def task_states(context: Any, task_id: str, map_index: int) -> list[str]:
    """Return the states of another task in this run."""
    own = context["ti"]
    if IS_AIRFLOW_2:
        other = context["dag_run"].get_task_instance(task_id, map_index=map_index)
        return [] if other is None else [other.state]
    states = own.get_task_states(own.dag_id, map_index, task_ids=[task_id], run_ids=[own.run_id])
    return list(states.get(own.run_id, {}).values())


def xcom_table() -> tuple[Any, Any]:
    """Return the model of XCom's rows, and the function that gives a row's value. Only a server may call this."""
    from airflow.models import xcom

    if IS_AIRFLOW_2:
        return xcom.BaseXCom, xcom.XCom.deserialize_value
    from airflow.sdk.execution_time.xcom import XCom

    return xcom.XComModel, XCom.deserialize_value


def asset_at(uri: str) -> Asset:  # noqa: AIR311
    """Return the Asset at a URI. Airflow 2 drops Azure's `container@` as a login, so there it goes into the path."""
    return Asset(re.sub(r"://([^/@]+)@([^/]+)", r"://\2/\1", uri, count=1) if IS_AIRFLOW_2 else uri)  # noqa: AIR311
