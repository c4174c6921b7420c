"""A run that gives no rules and inherits them all, an erasure, and a team's own training function."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding.compat import DAG, task  # for any version of Airflow
from contribution_bounding.operators import TrainWithFunctionOperator, WithdrawOperator, contribution_bounding_group

HERE = Path(os.environ["PROGRAM_FOLDER"])
DATASET = f"{HERE}/ruled"
OWNERS = ["user1", "user2", "old-user4", "user6", "user6", "user0", "user0", "new", "new", "new", "new", "leaver"]
rows = [
    {"record_id": 100 + n, "owners": [owner], "text": "a", "label": n % 2}
    | {"at": datetime(2026, 1, 3, tzinfo=UTC) + timedelta(hours=n)}
    for n, owner in enumerate(OWNERS)
]
pq.write_table(pa.Table.from_pylist(rows), HERE / "in.parquet")
(HERE / "users.csv").write_text("user_id\nleaver\n")
(HERE / "team.py").write_text(
    """
import torch

def train(job):
    model = torch.nn.Linear(1, 1)
    optimizer = torch.optim.SGD(model.parameters(), job.arguments["rate"])
    job.train(model, optimizer, lambda model, record: model.weight.sum(), sample_rate=0.2, steps=3)
    torch.save(model.state_dict(), job.folder / "model.pt")
"""
)


@task
def tell(published, withdrawn, trained):
    ids = sorted(pq.read_table(withdrawn["uri"])["record_id"].to_pylist())
    lines = [
        (published["version"], published["records"], published["max_contribution"]),
        (withdrawn["version"], withdrawn["receipt"]["versions_deleted"], ids),
        [trained[key] for key in ("version", "name", "capacity", "epsilon", "max_epsilon", "exempt_owners")],
    ]
    (HERE / "printed.txt").write_text("".join(f"{line}\n" for line in lines))


with DAG("inherited_rules"):
    group = contribution_bounding_group(
        source=f"{HERE}/in.parquet",
        destination=DATASET,
        capacity=3,
        exempt=["user0"],
        mode="append",
        time_column="at",
        window_start="2026-01-03",
        window_end="2026-01-04",
        on_changed="update",
        must_exist=True,
    )
    withdraw = WithdrawOperator(
        task_id="withdraw", dataset=DATASET, users=f"{HERE}/users.csv", delete=True, staging=f"{HERE}/staging"
    )
    train = TrainWithFunctionOperator(
        task_id="train",
        python=os.environ["PROGRAM_TRAINING_PYTHON"],
        python_path=os.pathsep.join([str(HERE), os.environ.get("PYTHONPATH", "")]),
        function="team:train",
        arguments={"rate": 0.1},
        epsilon=1,
        name="ours",
        settings={"dataset": DATASET, "output": f"{HERE}/models"},
    )
    group >> withdraw >> train
    tell(group.output, withdraw.output, train.output)
