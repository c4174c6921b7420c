"""The page of the datasets that a DAG works on. Their places come from its tasks' reports, and never from a request."""

from __future__ import annotations

from functools import partial

from airflow.models.dag import DagModel
from airflow.utils.session import create_session
from sqlalchemy import select

from contribution_bounding.compat import xcom_table
from contribution_bounding.connect.stores import locate_with_connection
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.errors import describe_safely, hide_addresses
from contribution_bounding.core.registry import Registry
from contribution_bounding.pipeline.members import visit_members
from contribution_bounding.publishing.listing import list_versions, sum_up_registry
from contribution_bounding.report.dataset_view import DatasetView
from contribution_bounding.report.page import render_datasets
from contribution_bounding.results.reports import REPORT_KEY, read_report
from contribution_bounding.results.summary import Summary

REPORTS_SEARCHED, MOST_DATASETS = 500, 10


def page_of_datasets(dag_id: str) -> str | None:
    """Render the page of a DAG's datasets as they are now, or return None if there is no such DAG."""
    if "\0" in dag_id:
        return None
    with create_session() as session:
        if not session.scalar(select(DagModel.dag_id).filter_by(dag_id=dag_id)):
            return None
    views = {view.name: view for uri in _find_datasets(dag_id)[:MOST_DATASETS] for view in read_place(uri)}
    return render_datasets(list(views.values()), dag_id)


def read_place(uri: str) -> list[DatasetView]:
    """Read a dataset's versions, rules and spending, or a registry with all its members. No record is opened."""
    try:
        dataset = Dataset(locate_with_connection(uri), locate_with_connection)
        if (registry := Registry.at(dataset)) is None:
            return [_read_dataset(dataset)]
        members, problems = visit_members(registry, registry.present, partial(_read_dataset, with_registry=False))
        spending, not_listed = sum_up_registry(registry), list(problems.values())
        return [DatasetView(str(dataset.root), registry=spending, members_not_listed=not_listed), *members.values()]
    except Exception as error:  # whatever the store's driver raises, the page says so without quoting it
        return [DatasetView(hide_addresses(uri), problem=describe_safely(error))]


def _read_dataset(dataset: Dataset, *, with_registry: bool = True) -> DatasetView:
    # A withdrawal's version repeats the summary of the run before it.
    stored = {item.version: Summary.read(item.summary) for item in dataset.manifests() if not item.is_withdrawal}
    summaries = {version: summary for version, summary in stored.items() if summary}
    return DatasetView(str(dataset.root), list_versions(dataset, with_registry=with_registry), summaries)


def _find_datasets(dag_id: str) -> list[str]:
    """Return the datasets that the DAG's tasks have lately published to or trained on, the most recent first."""
    xcoms, value_of = xcom_table()
    stored = select(*xcoms.__table__.columns).filter_by(dag_id=dag_id, key=REPORT_KEY)
    with create_session() as session:
        rows = session.execute(stored.order_by(xcoms.timestamp.desc()).limit(REPORTS_SEARCHED))
        reports = [read_report(value_of(row), row.task_id, row.map_index) for row in rows]
    results = (
        report.training or report.result for report in reports if report.step in ("publish", "withdraw", "train")
    )
    return list(dict.fromkeys(result.dataset for result in results if result and result.dataset))
