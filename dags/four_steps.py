"""The four operators, chained: read the sample messages, cap each user at 4, recount, and publish a version."""

from pathlib import Path

from contribution_bounding.compat import DAG  # for any version of Airflow
from contribution_bounding.operators import (
    CheckContributionBoundsOperator,
    ContributionBoundingOperator,
    ExtractRecordsOperator,
    PublishDatasetOperator,
)

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "four_steps"
DATASET = f"{OUTPUT}/dataset"
WORK = f"{OUTPUT}/work/{{{{ run_id }}}}"  # it holds unbounded records; the task group would remove them for you
DATABASE = {"conn_id": "sample_messages", "capacities_sql": "SELECT * FROM capacities"}  # a capacity of 0 opts out

with DAG("four_steps", schedule=None, default_args=DATABASE, doc_md=__doc__, tags=["differential-privacy", "example"]):
    extract = ExtractRecordsOperator(
        task_id="extract", sql="SELECT * FROM messages", owner_columns=["sender", "recipients"], destination=WORK
    )
    bound = ContributionBoundingOperator(
        task_id="bound", source=extract.output, destination=WORK, capacity=4, order="optimal", dataset=DATASET
    )
    check = CheckContributionBoundsOperator(task_id="check", source=bound.output)
    publish = PublishDatasetOperator(task_id="publish", source=check.output, destination=DATASET)

    extract >> bound >> check >> publish
