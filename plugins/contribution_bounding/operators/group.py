"""The four operators as one chain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from contribution_bounding.compat import TaskGroup
from contribution_bounding.operators.base import Step
from contribution_bounding.operators.bound import ContributionBoundingOperator
from contribution_bounding.operators.check import CheckContributionBoundsOperator
from contribution_bounding.operators.extract import ExtractRecordsOperator
from contribution_bounding.operators.publish import PublishDatasetOperator
from contribution_bounding.operators.staging import PrepareStagingOperator, RemoveStagingOperator


def contribution_bounding_group(
    group_id: str = "contribution_bounding",
    *,
    destination: Any,
    capacity: int | str,
    source: Any = None,
    conn_id: str | None = None,
    sql: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    mode: str = "replace",
    time_column: str | None = None,
    window_start: Any = None,
    window_end: Any = None,
    capacities: Any = None,
    capacities_sql: str | None = None,
    ownership: Any = None,
    ownership_sql: str | None = None,
    owner_columns: str | Sequence[str] | None = None,
    owner_separator: str | Sequence[str] | None = None,
    owner_pattern: str | None = None,
    aliases: Any = None,
    aliases_sql: str | None = None,
    on_suspect_ids: str | None = None,
    id_column: str | None = None,
    exact_ids: bool | str | None = None,
    on_missing_owner: str | None = None,
    missing_values: str | Sequence[str] | None = None,
    encoding: str | None = None,
    records_path: str | None = None,
    schema: Any = None,
    order: str = "random",
    weight_column: str | None = None,
    weight_by: str | None = None,
    group_column: str | None = None,
    group_capacity: int | str | None = None,
    max_rounds: int | str | None = None,
    seed: int | str = 0,
    min_share_kept: float | str | None = None,
    expectations: Any = None,
    suite_parameters: Any = None,
    engine: str = "local",
    spark_conn_id: str | None = None,
    max_share_withdrawn: float | str | None = None,
    keep_versions: int | str | None = None,
    staging: Any = None,
    refuse_unknown_conf: bool = False,
    outlets: Sequence[Any] = (),
    **group_arguments: Any,
) -> TaskGroup:
    """The tasks `extract`, `bound`, `check` and `publish`, between two that prepare and remove their staging.

    Arguments mean what they do on the operators, and are templated as they are there.

    :param destination: the dataset's folder or URI
    :param staging: a folder or URI that all workers reach; by default one under AIRFLOW_HOME
    :param outlets: more outlets for `publish`
    :param group_arguments: passed to `TaskGroup`, such as `default_args` or `dag`
    """
    database = _given(conn_id=conn_id, parameters=parameters)
    withheld = _given(capacities=capacities, capacities_sql=capacities_sql, missing_values=missing_values)
    withheld |= _given(aliases=aliases, aliases_sql=aliases_sql)
    columns = _given(id_column=id_column, owner_columns=owner_columns)
    matching = _given(
        ownership=ownership, owner_separator=owner_separator, exact_ids=exact_ids, on_missing_owner=on_missing_owner
    )
    matching |= _given(owner_pattern=owner_pattern, on_suspect_ids=on_suspect_ids)
    matching |= _given(group_column=group_column, group_capacity=group_capacity)
    with TaskGroup(group_id, **group_arguments) as group:
        common: dict[str, Any] = {"dag": group.dag, "task_group": group}
        prepare = PrepareStagingOperator(task_id="prepare_staging", **common)
        extract = ExtractRecordsOperator(
            task_id="extract",
            source=source,
            destination=None,
            sql=sql,
            mode=mode,
            refuse_unknown_conf=refuse_unknown_conf,
            engine=engine,
            **_given(ownership_sql=ownership_sql, encoding=encoding, spark_conn_id=spark_conn_id),
            **_given(records_path=records_path, schema=schema),
            **_given(time_column=time_column, window_start=window_start, window_end=window_end),
            **columns,
            **database,
            **common,
        )
        bound = ContributionBoundingOperator(
            task_id="bound",
            source=extract.output,
            destination=None,
            capacity=capacity,
            order=order,
            seed=seed,
            mode=mode,
            dataset=destination,
            **_given(weight_column=weight_column, max_rounds=max_rounds, max_share_withdrawn=max_share_withdrawn),
            **_given(weight_by=weight_by),
            **columns,
            **matching,
            **database,
            **withheld,
            **common,
        )
        check = CheckContributionBoundsOperator(
            task_id="check",
            source=bound.output,
            capacity=None,
            **_given(min_share_kept=min_share_kept, expectations=expectations, suite_parameters=suite_parameters),
            **columns,
            **matching,
            **database,
            **withheld,
            **common,
        )
        publish = PublishDatasetOperator(
            task_id="publish",
            source=check.output,
            destination=destination,
            mode=mode,
            capacity=None,  # the check has held the records to their capacities
            capacities=None,
            capacities_sql=None,
            group_capacity=None,
            outlets=list(outlets),
            **_given(keep_versions=keep_versions),
            **common,
        )
        teardown = RemoveStagingOperator(task_id="remove_staging", **common).as_teardown()

    steps: list[Step] = [extract, bound, check, publish]
    pipeline = {
        "dataset": destination,
        "staging": staging,
        "mode": mode,
        "publisher": publish.task_id,
        "first": prepare.task_id,
        "teardown": teardown.task_id,
    }
    for previous, step in zip([None, *steps], steps, strict=False):
        step.pipeline, step._previous = dict(pipeline), previous
    for task in (prepare, teardown):
        task.pipeline = {"staging": staging, "publisher": publish.task_id}
    prepare.set_downstream(extract)
    publish.set_downstream(teardown)
    return group


def _given(**arguments: Any) -> dict[str, Any]:
    """An explicit None would override `default_args`, and with them perhaps a file of opt-outs."""
    return {name: value for name, value in arguments.items() if value is not None}
