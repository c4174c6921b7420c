"""What the tasks of a run have reported, from Airflow's database."""

from __future__ import annotations

from airflow.models.dagrun import DagRun
from airflow.models.taskinstance import TaskInstance
from airflow.utils.session import create_session
from msgspec.structs import replace
from sqlalchemy import select

from contribution_bounding.compat import xcom_table
from contribution_bounding.report.page import CONTENT_POLICY, render_page
from contribution_bounding.results.reports import REPORT_KEY, Report, Step, read_report

STEP_OF_OPERATOR: dict[str, Step] = {
    "ExtractRecordsOperator": "extract",
    "ContributionBoundingOperator": "bound",
    "CheckContributionBoundsOperator": "check",
    "PublishDatasetOperator": "publish",
    "WithdrawOperator": "withdraw",
    "TrainReferenceModelOperator": "train",
    "TrainWithFunctionOperator": "train",
}
HEADERS = {
    "Content-Security-Policy": f"{CONTENT_POLICY}; frame-ancestors 'self'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def page_of_run(dag_id: str, run_id: str) -> str | None:
    """Render the page of a run, or return None if there is no such run."""
    if "\0" in dag_id + run_id:
        return None
    with create_session() as session:
        # Some versions of the UI put a run id into a tab's address unquoted, which turns its "+" into a space.
        for candidate in (run_id, run_id.replace(" ", "+")):
            if state := session.scalar(select(DagRun.state).filter_by(dag_id=dag_id, run_id=candidate)):
                break
        else:
            return None
    is_running = state in ("queued", "running")
    return render_page(read_reports(dag_id, candidate), f"{dag_id} \u00b7 {candidate}", is_running=is_running)


def read_reports(dag_id: str, run_id: str) -> list[Report]:
    """Return a run's reports, oldest first, and one for each task that is still to come or that died silently."""
    xcoms, value_of = xcom_table()
    with create_session() as session:
        columns = (TaskInstance.task_id, TaskInstance.map_index, TaskInstance.state, TaskInstance.operator)
        tasks = session.execute(select(*columns).filter_by(dag_id=dag_id, run_id=run_id)).all()
        stored = (
            select(*xcoms.__table__.columns)
            .filter_by(dag_id=dag_id, run_id=run_id, key=REPORT_KEY)
            .order_by(xcoms.timestamp)
        )
        reports = {
            (row.task_id, row.map_index): read_report(value_of(row), row.task_id, row.map_index)
            for row in session.execute(stored)
        }

    chains = {report.chain.rpartition(".")[0]: report.chain for report in reports.values() if report.chain}
    for task_id, map_index, state, operator in tasks:
        report = reports.get((task_id, map_index))
        step = report.step if report else STEP_OF_OPERATOR.get(operator or "")
        has_skipped_itself = report is not None and report.outcome == "skipped"
        is_report_final = report is not None and state in ("skipped", "failed", "up_for_retry")
        is_bypassed = state == "upstream_failed" or (state == "skipped" and not has_skipped_itself)
        if state == "removed" or (is_bypassed and step != "publish"):
            reports.pop((task_id, map_index), None)  # one from before a clear no longer holds
        elif step and state != "success" and (is_bypassed or not is_report_final):
            group, _, name = task_id.rpartition(".")
            chain = chains.get(group) or (f"{group}.publish" if group and name == step else None)
            reports[task_id, map_index] = Report(
                task_id=task_id,
                map_index=map_index,
                step=step,
                chain=(report.chain if report else None) or chain,
                outcome="bypassed" if is_bypassed else "died" if state == "failed" else "pending",
                state=state,
            )
        elif report:
            reports[task_id, map_index] = replace(report, state=state)
    return list(reports.values())
