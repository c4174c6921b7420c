"""What the tasks of a run have reported, from Airflow's database."""

from __future__ import annotations

from typing import Any

from airflow.models.xcom import XComModel
from airflow.sdk.execution_time.xcom import XCom
from airflow.utils.session import create_session
from sqlalchemy import select

from contribution_bounding.operators.base import REPORT_KEY


def read_reports(dag_id: str, run_id: str) -> list[dict[str, Any]]:
    """In the order in which they were made."""
    query = select(XComModel).filter_by(dag_id=dag_id, run_id=run_id, key=REPORT_KEY).order_by(XComModel.timestamp)
    with create_session() as session:
        return [
            {"task_id": row.task_id, "map_index": row.map_index, **XCom.deserialize_value(row)}
            for row in session.scalars(query)
        ]
