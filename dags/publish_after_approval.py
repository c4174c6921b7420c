"""
### Publish after approval

Bounds and checks the sample messages, and then waits for a person. Read the run's tab **Bounding**, and answer under
**Required Actions**. If you reject, nothing is published, and the unbounded records are removed all the same.

Airflow has approvals from 3.1. Before that, this file declares no DAG.
"""

from __future__ import annotations

from pathlib import Path

from contribution_bounding.compat import DAG, HAS_APPROVALS
from contribution_bounding.operators import contribution_bounding_group

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "approved"
QUESTION = """
{% set checked = ti.xcom_pull(task_ids="bounding.check") %}
All checks have passed. The version would hold {{ checked.records }} records, and at most
{{ checked.max_contribution }} of one user. Warnings: {{ checked.warnings | length }}.
"""

if HAS_APPROVALS:
    from airflow.providers.standard.operators.hitl import ApprovalOperator

    with DAG("publish_after_approval", schedule=None, doc_md=__doc__, tags=["differential-privacy", "example"]):
        group = contribution_bounding_group(
            "bounding",
            conn_id="sample_messages",
            sql="SELECT * FROM messages",
            capacities_sql="SELECT * FROM capacities",
            owner_columns=["sender", "recipients"],
            capacity=4,
            destination=str(OUTPUT),
        )
        approve = ApprovalOperator(task_id="approve", subject="Publish these records for training?", body=QUESTION)
        group.get_child_by_label("check") >> approve >> group.get_child_by_label("publish")
