"""The operators one by one, with a subclass, `default_args`, templates, a mapped task and the group."""

import os
from pathlib import Path

from airflow.sdk import DAG, task

from contribution_bounding.operators import (
    CheckContributionBoundsOperator,
    ContributionBoundingOperator,
    ExtractRecordsOperator,
    PublishDatasetOperator,
    contribution_bounding_group,
)

HERE = Path(os.environ["PROGRAM_FOLDER"])
(HERE / "in.csv").write_text("key,people\n1,ana;bo\n2,Ana\n3,bo;cy\n4,dee\n5,cy\n6,ana\n")
(HERE / "limits.csv").write_text("user_id,capacity\ndee,0\n")


class TeamBoundingOperator(ContributionBoundingOperator):
    template_fields = (*ContributionBoundingOperator.template_fields, "team")

    def __init__(self, *, team, **kwargs):
        super().__init__(order="optimal", **kwargs)
        self.team = team

    def execute(self, context):
        self.capacity = int(self.capacity) + 1
        return super().execute(context) | {"team": self.team}


@task
def tell(bounded, published, each, grouped):
    lines = [
        (bounded["team"], bounded["summary"]["records_kept"], Path(bounded["uri"]).name),
        (published["version"], published["records"], published["max_contribution"]),
        [result["summary"]["records_kept"] for result in each],
        (grouped["version"], grouped["records"], grouped["summary"]["users_opted_out"]),
    ]
    (HERE / "printed.txt").write_text("".join(f"{line}\n" for line in lines))


shared = {"id_column": "key", "owner_columns": "people", "capacities": f"{HERE}/limits.csv"}
with DAG("by_hand", schedule=None, default_args=shared, params={"b": 1}):
    extract = ExtractRecordsOperator(task_id="extract", source=f"{HERE}/in.csv", destination=f"{HERE}/run")
    bound = TeamBoundingOperator(
        task_id="bound",
        team="{{ dag.dag_id }}",
        source=extract.output,
        destination=f"{HERE}/run",
        capacity="{{ params.b }}",
    )
    check = CheckContributionBoundsOperator(task_id="check", source=bound.output, min_share_kept=0.1, retries=1)
    publish = PublishDatasetOperator(task_id="publish", source=check.output, destination=f"{HERE}/dataset")
    each = ContributionBoundingOperator.partial(task_id="each", source=f"{HERE}/in.csv").expand_kwargs(
        [{"capacity": n, "destination": f"{HERE}/each{n}.csv"} for n in (1, 3)]
    )
    group = contribution_bounding_group(
        "grouped", source=f"{HERE}/in.csv", destination=f"{HERE}/other", capacity=1, tooltip="Cap", seed=None
    )
    tell(bound.output, publish.output, each.output, group.get_child_by_label("publish").output)
