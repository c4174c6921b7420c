"""A run on an asset partition starts the DAGs that wait for its dataset."""

import threading

import pytest

from tests.support.helpers import table, write
from tests.support.in_airflow import VERSION

pytestmark = [pytest.mark.slow, pytest.mark.system, pytest.mark.skipif(VERSION < (3, 2), reason="it has no partitions")]
DAGS = """
from airflow.sdk import DAG, Asset, AssetAlias, BaseOperator, PartitionedAssetTimetable, task
from contribution_bounding.operators import contribution_bounding_group, dataset_asset

with DAG("{name}_producer", schedule=None):
    task(lambda: 0, task_id="other", outlets=[Asset("{name}")])()
    contribution_bounding_group("g", source="{folder}/in.parquet", destination="{destination}", capacity=1)

schedules = {{
    "plain": [dataset_asset("{folder}/dataset")],
    "alias": [AssetAlias("{name}_producer.g.publish")],
    "partitioned": PartitionedAssetTimetable(assets=dataset_asset("{folder}/dataset")),
    "other": [Asset("{name}")],
}}
for kind, schedule in schedules.items():
    with DAG("{name}_" + kind, schedule=schedule, is_paused_upon_creation=False):
        BaseOperator(task_id="wake")
"""


@pytest.mark.parametrize(
    ("name", "folder", "started"),
    [("fixed", "dataset", {"plain"}), ("template", "{{ 'dataset' }}", {"plain", "alias"})],
)
def test_a_run_on_a_partition_starts_plain_and_partitioned_dags(airflow, tmp_path, name, folder, started):
    from airflow.utils.session import create_session
    from sqlalchemy import text

    def ask(query):
        with create_session() as session:
            result = session.execute(text(query))
            return result.scalars().all() if result.returns_rows else None

    write(tmp_path / "in.parquet", table(["a"]))
    dag = airflow.load(DAGS.format(name=name, folder=tmp_path, destination=tmp_path / folder), f"{name}_producer")
    run = airflow.run(dag)
    assert len(run.events) == 2  # one from each task, and none repeated

    # `dag.test` takes no partition, so the run gets one afterwards.
    ask("DELETE FROM asset_dag_run_queue")
    ask(f"UPDATE dag_run SET partition_key = '2026-03-02' WHERE dag_id = '{dag.dag_id}'")
    run.clear_and_rerun("other", "publish")
    for thread in threading.enumerate():
        if "repeat_without_partition" in thread.name:
            thread.join()
    assert set(ask("SELECT target_dag_id FROM asset_dag_run_queue")) == {f"{name}_{kind}" for kind in started}
    keys = ask(f"SELECT partition_key FROM asset_partition_dag_run WHERE target_dag_id = '{name}_partitioned'")
    assert keys == ["2026-03-02"]
    assert [extra["version"] for _, extra in run.events if extra] == [1, 1, 1]
