"""
### Train with differential privacy

Starts when `bound_contributions` publishes, or by hand. Trains the reference classifier on the dataset's
newest version at a **user-level** epsilon, and writes the model with its privacy statement.

Every run spends from the dataset's total budget, `BOUNDING_TOTAL_EPSILON`. A version that was trained on
before is skipped, and a run that would pass the budget fails without spending anything.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, Context, Param, task

from contribution_bounding.operators import dataset_asset

PROJECT = Path(__file__).resolve().parents[1]
DATASET = os.environ.get("BOUNDING_OUTPUT") or str(PROJECT / "output" / "messages")
TOTAL_EPSILON = float(os.environ.get("BOUNDING_TOTAL_EPSILON") or 10)
SETTINGS = {
    "dataset": DATASET,
    "output": os.environ.get("BOUNDING_MODELS") or f"{DATASET.rstrip('/')}-models",
    "total_epsilon": TOTAL_EPSILON,
    "delta": float(os.environ.get("BOUNDING_DELTA") or 1e-6),
    "text_column": os.environ.get("BOUNDING_TEXT_COLUMN") or "text",
    "label_column": os.environ.get("BOUNDING_LABEL_COLUMN") or "label",
    "public_test": os.environ.get("BOUNDING_PUBLIC_TEST") or None,
}
SKIPPED = 99


def prepare(context: Context) -> None:
    """The trainer has no Airflow, so an S3 connection reaches it as the environment of this one task."""
    from airflow.sdk.exceptions import AirflowFailException

    if unknown := sorted(set(context["dag_run"].conf or {}) - {"epsilon"}):
        raise AirflowFailException(f"The run's conf has unknown keys: {', '.join(unknown)}. Known: epsilon.")
    if DATASET.startswith("s3://") and "@" in DATASET.split("/")[2]:
        from airflow.providers.amazon.aws.hooks.s3 import S3Hook

        hook = S3Hook(DATASET.split("/")[2].partition("@")[0])
        login = hook.get_credentials()
        variables = {
            "AWS_ACCESS_KEY_ID": login.access_key,
            "AWS_SECRET_ACCESS_KEY": login.secret_key,
            "AWS_SESSION_TOKEN": login.token,
            "AWS_DEFAULT_REGION": hook.region_name,
            "AWS_ENDPOINT_URL": hook.conn_config.get_service_endpoint_url("s3"),
        }
        os.environ.update({name: value for name, value in variables.items() if value})


@task.external_python(
    python=os.environ.get("BOUNDING_TRAINING_PYTHON") or str(PROJECT / ".venv-training" / "bin" / "python"),
    expect_airflow=False,
    skip_on_exit_code=SKIPPED,
    pre_execute=prepare,
    retries=0,  # a run that was reserved is never repeated, so a retry could only skip
)
def train(settings: dict[str, Any], epsilon: str, skipped: int) -> dict[str, Any]:
    # Events only wake this task. Several may arrive at once or out of order, so it asks the dataset itself.
    from bounded_training.cli import describe_safely
    from bounded_training.commands import statement_lines
    from bounded_training.errors import AlreadyTrainedError, NoVersionError
    from bounded_training.trainer import Settings, train

    try:
        statement: dict[str, Any] = train(Settings(**settings, epsilon=float(epsilon), once=True))
    except Exception as error:
        is_skip = isinstance(error, AlreadyTrainedError | NoVersionError)
        print(f"{'Skipped' if is_skip else 'Not trained'}: {describe_safely(error)}")
        raise SystemExit(skipped if is_skip else 1) from None
    lines = statement_lines(statement)
    print(*lines, sep="\n")
    return statement | {"lines": lines}


with DAG(
    "train_with_dp",
    description="Train on the newest bounded version, with a user-level epsilon",
    doc_md=__doc__,
    schedule=[dataset_asset(DATASET)],
    max_active_runs=1,
    tags=["differential-privacy"],
    params={
        "epsilon": Param(
            min(3, TOTAL_EPSILON),
            type="number",
            minimum=0.01,
            maximum=min(100, TOTAL_EPSILON),
            title="Epsilon",
            description=f"The user-level epsilon of this run. All runs together may spend {TOTAL_EPSILON:g}.",
        )
    },
):
    train(SETTINGS, "{{ params.epsilon }}", SKIPPED)
