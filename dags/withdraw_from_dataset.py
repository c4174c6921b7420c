"""
### Withdraw from the dataset

Publishes the latest version again without some users or records, at once. They stay out of every later run, and
older versions that hold them are refused for training. With **Delete**, those are deleted too, and the
run's report shows a receipt. If the deployment has a registry, all this happens in every member.

Give the **location of a file**, and never an id: Airflow keeps what is typed into this form.
"""

from __future__ import annotations

from pathlib import Path

from contribution_bounding.compat import DAG, Param  # for any version of Airflow
from contribution_bounding.operators import WithdrawOperator
from contribution_bounding.settings import setting

DATASET = setting("OUTPUT", str(Path(__file__).resolve().parents[1] / "output" / "messages"))
REGISTRY = setting("REGISTRY")
EVERYWHERE = Param(
    True,
    type="boolean",
    title="Every dataset",
    description=f"Withdraw the users from all members of the registry {REGISTRY}. Turn it off to withdraw records.",
)


def location(title: str, column: str) -> Param:
    """Return a field of the form that takes the location of a file."""
    which = "With Every dataset off, the" if REGISTRY else "The"
    description = (
        f"The absolute path or URI of a file with {column}. Never type an id here. {which} dataset is {DATASET}."
    )
    # Airflow's only word on a bad value is the pattern, so that starts with a sentence which matches nothing.
    pattern = r"^(Give the path or URI of a file, and never an id){0}(/|\w+://)"
    return Param(None, type=["null", "string"], pattern=pattern, title=title, description=description)


with DAG(
    "withdraw_from_dataset",
    description=f"Take users or records out of the dataset {DATASET}",
    doc_md=__doc__,
    schedule=None,
    user_defined_macros={"registry": REGISTRY, "dataset": DATASET},
    tags=["differential-privacy"],
    # Airflow's number field changes what is typed. With "string" first and `examples`, the form shows a text field.
    # The task then holds the text to the limits.
    params={
        "users": location("Users", "the column user_id"),
        "records": location("Records", "the dataset's id column"),
        **({"everywhere": EVERYWHERE} if REGISTRY else {}),
        "delete": Param(
            False,
            type="boolean",
            title="Delete",
            description="Also delete the versions that hold them, for good, and give a receipt.",
        ),
        "reference": Param(
            None,
            type=["null", "string"],
            title="Reference",
            description="The request's own number, which the receipt repeats. Never the person's name or id.",
        ),
        "max_share_withdrawn": Param(
            float(setting("MAX_SHARE_WITHDRAWN")),
            type=["string", "number"],
            examples=[0.05, 0.5],
            minimum=0,
            maximum=1,
            title="Largest share to withdraw",
            description="A guard against the wrong file: a withdrawal that takes more of the records is refused. "
            "From 0 to 1: 0.05 means 5%, and 1 turns the guard off.",
        ),
    },
):
    WithdrawOperator(
        task_id="withdraw",
        dataset="{{ registry if params.everywhere else dataset }}" if REGISTRY else DATASET,
        users="{{ params.users }}",
        records="{{ params.records }}",
        delete="{{ params.delete }}",
        reference="{{ params.reference }}",
        staging=setting("STAGING"),
        max_share_withdrawn="{{ params.max_share_withdrawn }}",
        refuse_unknown_conf=True,
    )
