"""The operator that bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from airflow.sdk import Context

from contribution_bounding import wording
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import Result
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.options import MODES, choice, is_unset


class ContributionBoundingOperator(CappedStep):
    """Keep as many records as the order allows while no user owns more than their capacity.

    Returns `uri` and `summary`. A weight, rank or record id that is computed from contents voids the
    privacy guarantee.

    :param source: a file, folder, glob, URI or an upstream task's result (templated)
    :param destination: a `.parquet`, `.csv` or `.jsonl` file, or a folder for `bounded.parquet` (templated)
    :param capacity: the most records that one user may own (templated)
    :param capacities: overrides per user, 0 to opt out: a mapping, or a file of user_id, capacity (templated)
    :param capacities_sql: the same from a query, with `conn_id` and `parameters` (all templated)
    :param order: random, weight, preference, fewest_owners, least_contested or optimal (templated)
    :param weight_column: for order `weight`, highest first (templated)
    :param max_rounds: stop after this many rounds (templated)
    :param seed: fixes the random order and all ties (templated)
    :param mode: `append` bounds new records with what is left of each capacity in `dataset` (templated)
    :param dataset: in append mode, the destination that versions are published to (templated)
    :param owner_columns: one column or several; `owners` by default (templated)
    :param ownership: in place of owner columns, a file of record id, owner and optional rank (templated)
    :param owner_separator: what parts the owners in a text cell (templated)
    :param id_column: unique record ids; `record_id` by default (templated)
    :param exact_ids: do not trim, normalise or fold the case of user ids (templated)
    :param on_missing_owner: `drop` (the default), `error` or `keep` (templated)
    :param missing_values: placeholders that stand for an unknown owner
    :param encoding: of text files that are not Unicode (templated)
    :param engine: `local` or `spark`; later tasks inherit it (templated)
    :param spark_conn_id: the cluster's connection; without one Spark runs on the worker (templated)
    """

    step = "bound"
    template_fields: Sequence[str] = (
        *CappedStep.template_fields,
        "destination",
        "order",
        "weight_column",
        "max_rounds",
        "seed",
        "mode",
        "dataset",
    )

    def __init__(
        self,
        *,
        source: Any,
        destination: Any,
        capacity: int | str,
        order: str = "random",
        weight_column: str | None = None,
        max_rounds: int | str | None = None,
        seed: int | str = 0,
        mode: str = "replace",
        dataset: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(source=source, capacity=capacity, **kwargs)
        self.destination = destination
        self.order = order
        self.weight_column = weight_column
        self.max_rounds = max_rounds
        self.seed = seed
        self.mode = mode
        self.dataset = dataset

    def run(self, context: Context) -> Result:
        from contribution_bounding.publishing.dataset import Dataset
        from contribution_bounding.selection.summary import compact
        from contribution_bounding.steps.bound import BoundRequest

        appends = choice("mode", self.mode, MODES) == "append"
        if appends and is_unset(self.dataset):
            raise BoundingError("mode 'append' needs dataset: the destination that versions are published to.")
        request = BoundRequest(
            records=self.locate(self.source),
            options=self.options(inherit=("id_column", "owner_columns", "encoding")),
            destination=self.file_to_write(context, self.destination, "bounded.parquet"),
            capacities=self.capacities_source(),
            ownership=self.ownership_place(),
            dataset=Dataset(self.locate(self.dataset, "dataset")) if appends else None,
            ids_needed_for="a SQL source" if self.upstream.get("from_sql") else None,
        )
        result = self.steps().bound_records(request) | self.engine_choice()
        result |= {"summary": compact(result["summary"]), "window": self.upstream.get("window")}
        for line in wording.summary_lines(result["summary"]):
            self.log.info("%s", line)
        return result
