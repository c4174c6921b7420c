"""
### The bounding operator in someone else's pipeline

One task lists photos and who is in them, the operator keeps at most two for each person, and the next
task goes on with what was kept.
"""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from contribution_bounding.compat import DAG, task  # for any version of Airflow
from contribution_bounding.operators import ContributionBoundingOperator
from contribution_bounding.settings import setting

OUTPUT = setting("EXAMPLE_OUTPUT", str(Path(__file__).resolve().parents[1] / "output" / "photos"))


@task
def list_photos() -> str:
    """Write a list of photos and of who is in them, and return its path."""
    path = Path(OUTPUT) / "photos.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        rows = [(f"photo-{number}.jpg", f"person{number % 7}; person{number % 5}") for number in range(60)]
        csv.writer(file).writerows([("file", "people"), *rows])
    return str(path)


@task
def resize_photos(bounded: dict[str, Any]) -> int:
    """Stand for the work that goes on with the photos that were kept."""
    import pandas

    photos = pandas.read_parquet(bounded["uri"])
    print(f"Going on with {len(photos)} of {bounded['summary']['records_in']} photos.")
    return len(photos)


with DAG("reuse_bounding_operator", doc_md=__doc__, schedule=None, tags=["differential-privacy", "example"]):
    cap_photos = ContributionBoundingOperator(
        task_id="cap_photos",
        source=list_photos(),
        destination=f"{OUTPUT}/capped.parquet",
        id_column="file",
        owner_columns="people",
        capacity=2,
    )
    resize_photos(cap_photos.output)  # type: ignore[arg-type]
