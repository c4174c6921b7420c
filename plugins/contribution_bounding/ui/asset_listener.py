"""The listener through which a run on an asset partition also starts DAGs that have no partitions.

Airflow gives a task's events the partition key of its run, which the task cannot take off, and an event with a key
starts only partitioned DAGs. So the API server, where events are stored, repeats a version's event without the key.
"""

from __future__ import annotations

from threading import Thread
from typing import Any

from airflow.listeners import hookimpl

EVENT_KEYS = ("dataset", "version", "uri", "manifest", "records", "max_contribution")


@hookimpl
def on_asset_event_emitted(asset_event: Any) -> None:
    """Repeat the event of a version if it has a partition key."""
    if asset_event.partition_key is not None and asset_event.source_run_id and set(asset_event.extra) >= {*EVENT_KEYS}:
        # Before 3.3.1 Airflow calls this inside its own transaction, for whose locks a second one would wait for ever.
        Thread(target=_repeat_without_partition, args=[asset_event], daemon=False).start()


def _repeat_without_partition(event: Any) -> None:
    from airflow.assets.manager import asset_manager
    from airflow.models.taskinstance import TaskInstance
    from airflow.utils.session import create_session
    from sqlalchemy import select

    source = select(TaskInstance).filter_by(
        dag_id=event.source_dag_id,
        run_id=event.source_run_id,
        task_id=event.source_task_id,
        map_index=event.source_map_index,
    )
    with create_session(scoped=False) as session:
        asset_manager.register_asset_change(
            # The lock waits for the first event's transaction, which may have created the asset.
            task_instance=session.scalars(source.with_for_update(of=TaskInstance)).one(),
            asset=event.asset,
            extra=event.extra,
            source_alias_names=[alias.name for alias in event.source_aliases],
            session=session,
        )
