"""DAGs that run for real, with no server."""

import os
import sqlite3
import textwrap
import uuid
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.helpers import PROJECT

HEADER = """
from airflow.sdk import *
from contribution_bounding.operators import *

with DAG({dag_id!r}, schedule=None, **{arguments!r}):
"""


class Run:
    def __init__(self, dag, run):
        self.dag, self._run, self.run_id, self.state = dag, run, run.run_id, str(run.state)

    def _rows(self, query, *values):
        with closing(sqlite3.connect(Path(os.environ["AIRFLOW_HOME"]) / "airflow.db")) as database:
            return database.execute(query, values).fetchall()

    @property
    def states(self):
        query = "SELECT task_id, state FROM task_instance WHERE run_id = ? AND dag_id = ?"
        return {task.rpartition(".")[2]: state for task, state in self._rows(query, self.run_id, self.dag.dag_id)}

    def tries(self, name):
        return self._instance(name).try_number

    @property
    def reports(self):
        from contribution_bounding.ui.reports import read_reports

        return read_reports(self.dag.dag_id, self.run_id)

    def result(self, step):
        return [report["result"] for report in self.reports if report["step"] == step][-1]

    @property
    def message(self):
        return " ".join(report["message"] for report in self.reports if report["message"])

    @property
    def events(self):
        import json

        query = (
            "SELECT uri, e.extra FROM asset_event e JOIN asset ON asset.id = asset_id "
            "WHERE source_run_id = ? AND source_dag_id = ?"
        )
        return [(uri, json.loads(extra)) for uri, extra in self._rows(query, self.run_id, self.dag.dag_id)]

    def xcom_bytes(self):
        return self._rows("SELECT max(length(value)) FROM xcom WHERE run_id = ?", self.run_id)[0][0]

    def clear_and_rerun(self, *names):
        from airflow.models.taskinstance import clear_task_instances
        from airflow.sdk.definitions.dag import _run_task
        from airflow.utils.session import create_session

        with create_session() as session:
            clear_task_instances([session.merge(self._instance(name)) for name in names], session=session)
        for name in names:
            instance = self._instance(name)
            instance.set_state("scheduled")
            _run_task(ti=self._instance(name), task=self.dag.task_dict[instance.task_id])

    def _instance(self, name):
        return next(item for item in self._run.get_task_instances() if item.task_id.rpartition(".")[2] == name)


class Airflow:
    def __init__(self):
        self.folder = Path(os.environ["AIRFLOW__CORE__DAGS_FOLDER"])
        self.folder.mkdir(exist_ok=True)

    def dag(self, body, **arguments):
        dag_id = f"test_{uuid.uuid4().hex}"
        header = HEADER.format(dag_id=dag_id, arguments=arguments)
        return self.load(header + textwrap.indent(textwrap.dedent(body), "    "))

    def group(self, **arguments):
        plain = {name: str(value) if isinstance(value, Path) else value for name, value in arguments.items()}
        return self.dag(f"contribution_bounding_group(**{plain!r})", default_args={"retries": 1, "retry_delay": 0})

    def shipped(self, name):
        path = PROJECT / "dags" / f"{name}.py"
        return self.load(path.read_text().replace("__file__", repr(str(path))))

    def load(self, code):
        from airflow.dag_processing.bundles.manager import DagBundlesManager
        from airflow.dag_processing.dagbag import BundleDagBag, sync_bag_to_db

        for old in self.folder.glob("*.py"):
            old.unlink()
        (self.folder / f"{uuid.uuid4().hex}.py").write_text(code)
        DagBundlesManager().sync_bundles_to_db()
        bag = BundleDagBag(dag_folder=self.folder, bundle_path=self.folder, bundle_name="dags-folder")
        assert not bag.import_errors
        assert not bag.captured_warnings
        sync_bag_to_db(bag, "dags-folder", None)
        (dag,) = bag.dags.values()
        return dag

    def run(self, dag, conf=None, logical_date=None):
        return Run(dag, dag.test(logical_date=logical_date, run_conf=conf))

    def everything_stored(self):
        with closing(sqlite3.connect(Path(os.environ["AIRFLOW_HOME"]) / "airflow.db")) as database:
            return "\n".join(database.iterdump())

    def staged(self):
        return list(Path(os.environ["AIRFLOW_HOME"]).glob("contribution_bounding/staging/*"))


@pytest.fixture(scope="session")
def airflow_database():
    from include.local.serverless import prepare_database

    prepare_database()


@pytest.fixture
def airflow(airflow_database):
    return Airflow()
