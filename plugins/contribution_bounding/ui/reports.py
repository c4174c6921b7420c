"""What the tasks of a run have reported, from Airflow's database."""

from __future__ import annotations

from typing import Any

from airflow.models.dagrun import DagRun
from airflow.models.taskinstance import TaskInstance
from airflow.models.xcom import XComModel
from airflow.sdk.execution_time.xcom import XCom
from airflow.utils.session import create_session
from sqlalchemy import select

from contribution_bounding.operators.base import REPORT_KEY

STEP_OF_OPERATOR = {
    "ExtractRecordsOperator": "extract",
    "ContributionBoundingOperator": "bound",
    "CheckContributionBoundsOperator": "check",
    "PublishDatasetOperator": "publish",
}


def run_exists(dag_id: str, run_id: str) -> bool:
    with create_session() as session:
        return session.scalar(select(DagRun.id).filter_by(dag_id=dag_id, run_id=run_id)) is not None


def read_reports(dag_id: str, run_id: str) -> list[dict[str, Any]]:
    """In the order in which they were made, then one for each task that is still to come or that died silently."""
    with create_session() as session:
        columns = (TaskInstance.task_id, TaskInstance.map_index, TaskInstance.state, TaskInstance.operator)
        tasks = session.execute(select(*columns).filter_by(dag_id=dag_id, run_id=run_id)).all()
        stored = select(XComModel).filter_by(dag_id=dag_id, run_id=run_id, key=REPORT_KEY).order_by(XComModel.timestamp)
        reports = {(row.task_id, row.map_index): XCom.deserialize_value(row) for row in session.scalars(stored)}

    chains = {report["chain"].rpartition(".")[0]: report["chain"] for report in reports.values() if report["chain"]}
    for task_id, map_index, state, operator in tasks:
        report = reports.get((task_id, map_index), {})
        step = report.get("step") or STEP_OF_OPERATOR.get(operator or "")
        if state in ("upstream_failed", "removed") or (state == "skipped" and report.get("outcome") != "skipped"):
            reports.pop((task_id, map_index), None)  # one from before a clear no longer holds
        elif step and not (report and state in ("success", "skipped", "failed", "up_for_retry")) and state != "success":
            group, _, name = task_id.rpartition(".")
            chain = report.get("chain") or chains.get(group) or (f"{group}.publish" if group and name == step else None)
            silence = {"source": None, "message": None, "result": None}
            outcome = "died" if state == "failed" else "pending"
            reports[task_id, map_index] = {"step": step, "chain": chain, "outcome": outcome, **silence}
    return [{"task_id": task_id, "map_index": index, **report} for (task_id, index), report in reports.items()]
