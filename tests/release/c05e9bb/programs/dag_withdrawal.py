"""An append dataset with aliases, and then a withdrawal."""

import os
from pathlib import Path

from contribution_bounding.compat import DAG, task  # for any version of Airflow
from contribution_bounding.operators import WithdrawOperator, contribution_bounding_group

HERE = Path(os.environ["PROGRAM_FOLDER"])
(HERE / "in.jsonl").write_text("".join(f'{{"record_id": {n}, "owners": "u{n % 5}/u{n % 2}"}}\n' for n in range(15)))
(HERE / "users.csv").write_text("user_id\nu4\nstranger\n")


@task
def tell(published, withdrawn):
    lines = [
        (published["version"], published["records"], published["options"]["owner_separator"], published["mode"]),
        (withdrawn["version"], withdrawn["records_withdrawn"], len(withdrawn["warnings"]), withdrawn["engine"]),
    ]
    (HERE / "printed.txt").write_text("".join(f"{line}\n" for line in lines))


with DAG("withdrawal"):
    group = contribution_bounding_group(
        source=f"{HERE}/in.jsonl",
        destination=f"{HERE}/dataset",
        capacity=4,
        mode="append",
        owner_separator="/",
        aliases={"u4": "u3"},
        schema={"record_id": "int64"},
        keep_versions=2,
        default_args={"retries": 1},
    )
    withdraw = WithdrawOperator(
        task_id="withdraw", dataset=f"{HERE}/dataset", users=f"{HERE}/users.csv", engine="local"
    )
    group >> withdraw
    tell(group.get_child_by_label("publish").output, withdraw.output)
