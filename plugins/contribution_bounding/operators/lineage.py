"""OpenLineage inputs and outputs. Only its provider calls this, so the extra is there whenever it is imported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from airflow.providers.openlineage.extractors import OperatorLineage
from openlineage.client.event_v2 import Dataset, InputDataset, OutputDataset
from openlineage.client.facet_v2 import data_quality_assertions_dataset as quality
from openlineage.client.facet_v2 import dataset_version_dataset
from openlineage.client.facet_v2 import output_statistics_output_dataset as statistics

from contribution_bounding.connect.stores import find_connection
from contribution_bounding.core.documents import Check
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.storage import account_in, locate, split_uri
from contribution_bounding.operators.connections import is_path, uri_of
from contribution_bounding.operators.step_call import read_source
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.reports import Training
from contribution_bounding.results.steps import Bounded, Checked, Extracted, Published, StepResult

TABLES = ("ownership", "capacities", "aliases", "exempt", "known_users")


def lineage_of(task: Any, before: StepResult | None, result: StepResult | None) -> OperatorLineage[Any, Any]:
    """Return the tables and files that a task has read and written."""
    before = before or read_source(getattr(task, "source", None))
    places = [before.uri, before.ownership_uri] if before else [getattr(task, "source", None)]
    places += [getattr(task, name, None) for name in TABLES]
    inputs = [_files(uri_of(place)) for place in places if is_path(place) and str(place).lower() not in ("{}", "false")]
    for query in (getattr(task, name, None) for name in ("sql", *(f"{table}_sql" for table in TABLES))):
        if not is_unset(query):
            inputs += _tables(task.conn_id, str(query))
    if isinstance(result, Checked):  # whose records are the first input
        inputs[0] = InputDataset(inputs[0].namespace, inputs[0].name, inputFacets=_describe_checks(result.checks))
    outputs = []
    if isinstance(result, Published) and task.publishes_to:
        facets = _describe_version(result.version)
        outputs = [_counted(_files(str(result.dataset), facets), result.records)]
    elif isinstance(result, Extracted):
        outputs = [_counted(_files(result.uri), result.summary.records), *map(_files, result.files[1:])]
    elif isinstance(result, Bounded):
        records = result.summary.records_kept + (result.summary.records_carried_over or 0)
        outputs = [_counted(_files(result.uri), records)]
    return OperatorLineage(inputs=inputs, outputs=outputs)


def lineage_of_training(trained: Training | None) -> OperatorLineage[Any, Any]:
    """Return the version that a model was trained on, and the model."""
    if trained is None or trained.dataset is None:
        return OperatorLineage()
    version = _files(trained.dataset, _describe_version(trained.version))
    return OperatorLineage(inputs=[version], outputs=[_files(trained.model)])


def _describe_version(number: int) -> dict[str, Any]:
    return {"version": dataset_version_dataset.DatasetVersionDatasetFacet(datasetVersion=str(number))}


def _describe_checks(checks: Sequence[Check]) -> dict[str, Any]:
    """Give each check's name and outcome. A user's own expectation is named by its number and type alone."""
    assertions = [
        quality.Assertion(
            f"{check.name}: {check.expectation}" if check.name.startswith("own_") else check.name, check.passed
        )
        for check in checks
    ]
    return {"dataQualityAssertions": quality.DataQualityAssertionsDatasetFacet(assertions)}


def _counted(files: Dataset, records: int) -> Dataset:
    facets: Any = {"outputStatistics": statistics.OutputStatisticsOutputDatasetFacet(rowCount=records)}
    return OutputDataset(files.namespace, files.name, facets=files.facets, outputFacets=facets)


def _files(uri: str, facets: Any = None) -> Dataset:
    """Name a file or folder as OpenLineage does, without its connection and without a mail address in its path."""
    scheme, _, path = split_uri(uri)
    if not scheme:
        return Dataset("file", hide_addresses(locate(uri).path), facets=facets or {})
    bucket, _, key = path.partition("/")
    if account := account_in(uri):  # OpenLineage knows only abfss and wasbs, and gives both the host of dfs
        scheme, bucket = f"{scheme[:4]}s", f"{bucket}@{account.replace('.blob.', '.dfs.', 1)}"
    return Dataset(f"{scheme}://{bucket}", hide_addresses(key) or "/", facets=facets or {})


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
