"""OpenLineage inputs and outputs. Only its provider calls this, so the extra is there whenever it is imported."""

from __future__ import annotations

from typing import Any

from airflow.providers.openlineage.extractors import OperatorLineage
from openlineage.client.event_v2 import Dataset
from openlineage.client.facet_v2 import dataset_version_dataset

from contribution_bounding.core.storage import locate, split_uri
from contribution_bounding.operators.connections import find_connection, is_path, uri_of
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.steps import Bounded, Extracted, Published, StepResult


def lineage_of(task: Any, result: StepResult | None) -> OperatorLineage[Any, Any]:
    """Return the tables and files that a task has read and written."""
    before = task.before or task.read_source()
    places = [before.uri, before.ownership_uri] if before else [getattr(task, "source", None)]
    places += [getattr(task, name, None) for name in ("ownership", "capacities", "aliases", "exempt")]
    inputs = [_files(uri_of(place)) for place in places if is_path(place) and place != "{}"]
    for query in (
        getattr(task, name, None) for name in ("sql", "ownership_sql", "capacities_sql", "aliases_sql", "exempt_sql")
    ):
        if not is_unset(query):
            inputs += _tables(task.conn_id, str(query))
    outputs = []
    if isinstance(result, Published) and task.publishes_to:
        version = dataset_version_dataset.DatasetVersionDatasetFacet(datasetVersion=str(result.version))
        outputs = [_files(str(result.dataset), {"version": version})]
    elif isinstance(result, Extracted | Bounded):
        outputs = list(map(_files, result.files if isinstance(result, Extracted) else [result.uri]))
    return OperatorLineage(inputs=inputs, outputs=outputs)


def _files(uri: str, facets: Any = None) -> Dataset:
    scheme, _, path = split_uri(uri)
    if not scheme:
        return Dataset("file", locate(uri).path, facets=facets or {})
    bucket, _, key = path.partition("/")
    return Dataset(f"{scheme}://{bucket}", key or "/", facets=facets or {})


def _tables(conn_id: str, query: str) -> list[Dataset]:
    """Return the tables that a query reads. Only their names are taken, as its text may hold a user id."""
    from openlineage_sql import parse

    connection = find_connection(conn_id)
    hook = connection.get_hook()
    try:
        tables = parse([query], hook.get_openlineage_database_dialect(connection), None).in_tables
    except RuntimeError:
        return []
    known = hook.get_openlineage_database_info(connection)
    namespace = f"{known.scheme}://{known.authority}" if known else f"{connection.conn_type}://{connection.host}"
    schema = hook.get_openlineage_default_schema() if known else None
    return [
        Dataset(
            namespace, ".".join(filter(None, [table.database or connection.schema, table.schema or schema, table.name]))
        )
        for table in tables
    ]
