"""Run one DAG to its end with no server. Started as a process of its own, whose output is Airflow's log."""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import Any

from contribution_bounding.runtime.machine import collect_garbage_seldom


def prepare_database() -> None:
    """Create Airflow's database, once for each version of Airflow."""
    import airflow
    from airflow.utils import db

    marker = Path(os.environ["AIRFLOW_HOME"]) / f"database-{airflow.__version__}"
    if not marker.exists():
        db.initdb()
        marker.touch()


def run_dag(dag_id: str, conf: dict[str, Any]) -> dict[str, Any]:
    """Run the DAG, and return its state and what each task reported and returned, or `problem` if it cannot start."""
    from airflow.dag_processing.dagbag import DagBag
    from airflow.sdk.exceptions import ParamValidationError

    from contribution_bounding.core.documents import to_json
    from contribution_bounding.ui.reports import read_reports

    bag = DagBag()
    if dag_id not in bag.dags:
        last_line = "".join(bag.import_errors.values()).strip().rpartition("\n")[2]
        return {"problem": last_line.removeprefix("contribution_bounding.errors.BoundingError: ")}
    dag = bag.dags[dag_id]
    for name, value in conf.items():
        try:
            dag.params.get_param(name).resolve(value)
        except ParamValidationError as error:
            return {"problem": f"{name}: {str(error).splitlines()[0]}"}
    for task in dag.tasks:
        task.retries = 0  # somebody is waiting, and can run it again
    run = dag.test(logical_date=None, run_conf=conf)
    returned = {task.task_id: task.xcom_pull(task_ids=task.task_id) for task in run.get_task_instances()}
    reports = list(map(to_json, read_reports(run.dag_id, run.run_id)))
    return {"state": str(run.state), "reports": reports, "returned": returned}


if __name__ == "__main__":
    with collect_garbage_seldom():
        prepare_database()
        Path(sys.argv[3]).write_text(json.dumps(run_dag(sys.argv[1], json.loads(sys.argv[2]))))
