"""
### Train with differential privacy

Starts when `bound_contributions` publishes, or by hand. Trains a shipped model, or your own with
`BOUNDING_TRAINING_FUNCTION`, on the newest version at a **user-level** epsilon, and writes it with its statement.

Every run spends from the dataset's budget: its `max_epsilon`, or else `BOUNDING_TOTAL_EPSILON`. A version that was
trained on before, or that a withdrawal made, is skipped unless you choose **Train again**.
A run that would pass the budget fails without spending anything.
"""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path

from contribution_bounding.compat import DAG, Param  # for any version of Airflow
from contribution_bounding.operators import TrainWithFunctionOperator, dataset_asset
from contribution_bounding.settings import is_set, setting

PROJECT = Path(__file__).resolve().parents[1]
DATASET = setting("OUTPUT", str(PROJECT / "output" / "messages"))
TOTAL_EPSILON = setting("TOTAL_EPSILON")
BUDGETS = [setting(name) for name in ("MAX_EPSILON", "TOTAL_EPSILON") if is_set(name)]
BUDGET = min(BUDGETS, default=TOTAL_EPSILON)
MOST_EPSILON = max(0.01, min(100, BUDGET))
SETTINGS = {
    "dataset": DATASET,
    "output": setting("MODELS", f"{DATASET.rstrip('/')}-models"),
    # Only a total that somebody has set replaces a stricter one of the dataset.
    "total_epsilon" if is_set("TOTAL_EPSILON") else "default_total_epsilon": TOTAL_EPSILON,
    "delta": setting("DELTA"),
    "text_column": setting("TEXT_COLUMN"),
    "label_column": setting("LABEL_COLUMN"),
    "public_test": setting("PUBLIC_TEST"),
    "test_share": setting("TEST_SHARE"),
    "model": "{{ language_model or '' if params.model == 'language model' else '' }}",
    "prompt_column": setting("PROMPT_COLUMN"),
    "reply_column": setting("REPLY_COLUMN"),
    "messages_column": setting("MESSAGES_COLUMN"),
    "labels": setting("LABELS").split(",") if is_set("LABELS") else "",
}

with DAG(
    "train_with_dp",
    description="Train on the newest bounded version, with a user-level epsilon",
    doc_md=__doc__,
    schedule=[dataset_asset(DATASET)],
    start_date=datetime(1990, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    user_defined_macros={"language_model": setting("LANGUAGE_MODEL")},
    tags=["differential-privacy"],
    # Airflow's number field changes what is typed. With "string" first and `examples`, the form shows a text field.
    # The task then holds the text to the limits.
    params={
        "epsilon": Param(
            min(3, MOST_EPSILON),
            type=["string", "number"],
            examples=[min(3, MOST_EPSILON)],
            minimum=0.01,
            maximum=MOST_EPSILON,
            title="Epsilon",
            description=f"The user-level epsilon of this run. All runs together may spend {BUDGET:g}.",
        ),
        "model": Param(
            "language model" if is_set("LANGUAGE_MODEL") else "classifier",
            type="string",
            enum=["classifier", "language model"],
            title="Model",
            description="The text classifier on hashed words, or the deployment's pretrained model with LoRA.",
        ),
        "score_epsilon": Param(
            setting("SCORE_EPSILON"),
            type=["null", "string", "number"],
            examples=[1],
            minimum=0.01,
            maximum=100,
            title="Epsilon for a score",
            description="Holds out some records, and spends this as well to score the model on them. Empty: no score.",
        ),
        "train_again": Param(
            False,
            type="boolean",
            title="Train again",
            description="Train, and spend, even if the newest version was trained on before or a withdrawal made it.",
        ),
        "name": Param(
            None,
            type=["null", "string"],
            allOf=[{"maxLength": 250}],  # the form would cut a longer name short if it saw this limit
            title="Name",
            description="What the dataset's list of runs calls this one. Empty: the run id. Never type a user id here.",
        ),
    },
):
    # Events only wake this task. Several may arrive at once or out of order, so it asks the dataset itself.
    TrainWithFunctionOperator(
        task_id="train",
        python=setting("TRAINING_PYTHON", str(PROJECT / ".venv-training" / "bin" / "python")),
        epsilon="{{ params.epsilon }}",
        score_epsilon="{{ params.score_epsilon }}",
        name="{{ params.name or run_id }}",
        train_again="{{ params.train_again }}",
        after_withdrawal=setting("TRAIN_AFTER_WITHDRAWAL"),
        settings=SETTINGS,
        function=setting("TRAINING_FUNCTION"),
        retries=1,  # a trainer that was killed goes on from its checkpoint
    )
