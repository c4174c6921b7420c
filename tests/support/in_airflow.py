"""DAGs that run for real, with no server."""

import os
import sqlite3
import sys
import textwrap
import time
import uuid
from contextlib import closing, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import pytest

from tests.support.helpers import PROJECT

VERSION = tuple(map(int, version("apache-airflow").split(".")[:2]))

HEADER = """
from contribution_bounding.compat import *  # Airflow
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
        return [report.result for report in self.reports if report.step == step][-1]

    def returned(self, name):
        instance = self._instance(name)
        return instance.xcom_pull(task_ids=instance.task_id)

    @property
    def message(self):
        return " ".join(report.message for report in self.reports if report.message)

    @property
    def events(self):
        import json

        query = (
            "SELECT uri, e.extra FROM asset_event e JOIN asset ON asset.id = asset_id "
            "WHERE source_run_id = ? AND source_dag_id = ?"
        )
        query = query.replace("asset", "dataset") if VERSION < (3,) else query
        return [(uri, json.loads(extra)) for uri, extra in self._rows(query, self.run_id, self.dag.dag_id)]

    def xcom_bytes(self):
        return self._rows("SELECT max(length(value)) FROM xcom WHERE run_id = ?", self.run_id)[0][0]

    def clear_and_rerun(self, *names):
        from airflow.models.taskinstance import clear_task_instances
        from airflow.utils.session import create_session

        with create_session() as session:
            clear_task_instances(
                [session.merge(self._instance(name)) for name in names], session=session, dag_run_state="running"
            )
        for name in names:
            instance = self._instance(name)
            instance.set_state("scheduled")
            self._run_alone(self._instance(name), self.dag.task_dict[instance.task_id])

    def _run_alone(self, instance, task):
        instance.task = task
        if VERSION < (3,):
            with suppress(Exception):  # it is in the task's state
                instance.run(ignore_all_deps=True)
        else:
            from airflow.sdk.definitions.dag import _run_task

            _run_task(ti=instance, **({"task": task} if VERSION > (3, 0) else {}))

    def _instance(self, name):
        return next(item for item in self._run.get_task_instances() if item.task_id.rpartition(".")[2] == name)


def parse_and_store(folder):
    module = import_module("airflow.dag_processing.dagbag" if VERSION >= (3, 2) else "airflow.models.dagbag")
    if VERSION >= (3,):
        import_module("airflow.dag_processing.bundles.manager").DagBundlesManager().sync_bundles_to_db()
    if VERSION >= (3, 1):
        named = {"bundle_name": "dags-folder"} if VERSION >= (3, 2) else {}
        module.sync_bag_to_db(
            bag := module.BundleDagBag(dag_folder=folder, bundle_path=folder, **named), "dags-folder", None
        )
    else:
        bag = module.DagBag(folder, **({"bundle_path": folder} if VERSION >= (3,) else {}))
        bag.sync_to_db(*(("dags-folder", None) if VERSION >= (3,) else ()))
    return bag


def without_pauses():
    """`dag.test` sleeps for a second whenever it has only marked a task as skipped or failed."""
    sleep = time.sleep

    def sleep_unless_in_test(seconds):
        sleep(0.01 if sys._getframe(1).f_code.co_qualname == "DAG.test" else seconds)

    return mock.patch("time.sleep", sleep_unless_in_test)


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

    def shipped(self, name, checkout=PROJECT):
        path = checkout / "dags" / f"{name}.py"
        return self.load(path.read_text().replace("__file__", repr(str(path))))

    def load(self, code, dag_id=None):
        for old in self.folder.glob("*.py"):
            old.unlink()
        (self.folder / f"{uuid.uuid4().hex}.py").write_text(code)
        bag = parse_and_store(self.folder)
        assert not bag.import_errors
        assert not bag.captured_warnings
        (dag,) = [bag.dags[dag_id]] if dag_id else bag.dags.values()
        return dag

    def run(self, dag, conf=None, logical_date=None):
        date = {"execution_date" if VERSION < (3,) else "logical_date": logical_date}
        with without_pauses():
            return Run(dag, dag.test(**date, run_conf=conf))

    def everything_stored(self):
        """Except the source of each DAG, since a test's DAG may name the marker itself."""
        with closing(sqlite3.connect(Path(os.environ["AIRFLOW_HOME"]) / "airflow.db")) as database:
            return "\n".join(row for row in database.iterdump() if not row.startswith('INSERT INTO "dag_code"'))

    def staged(self):
        return list(Path(os.environ["AIRFLOW_HOME"]).glob("contribution_bounding/staging/run-*"))


@pytest.fixture(scope="session")
def airflow_database():
    from include.local.serverless import prepare_database

    prepare_database()


@pytest.fixture
def airflow(airflow_database):
    return Airflow()
