"""The operator that bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

from msgspec.structs import replace

from contribution_bounding import wording
from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.options import TABLE_NAMES
from contribution_bounding.options.parsing import is_unset, parse_choice, parse_share
from contribution_bounding.results.steps import Bounded, Extracted


class ContributionBoundingOperator(CappedStep):
    """Keep as many records as the order allows while no user owns more than their capacity.

    Returns `uri` and `summary`. A weight, group, rank or record id that is computed from contents voids
    the privacy guarantee.

    :param source: a file, folder, glob, URI or an upstream task's result (templated)
    :param destination: a `.parquet`, `.csv` or `.jsonl` file, or a folder for `bounded.parquet` (templated)
    :param capacity: the most records that one user may own (templated)
    :param capacities: overrides per user, 0 to opt out: a mapping, or a file of user_id, capacity (templated)
    :param capacities_sql: the same from a query, with `conn_id` and `parameters` (all templated)
    :param order: random, weight, preference, fewest_owners, least_contested or optimal (templated)
    :param weight_column: `optimal` then keeps the heaviest selection, and `weight` the highest first (templated)
    :param weight_by: in its place, `owners` weighs a record by its number of owners (templated)
    :param group_column: with `group_capacity`, the most records of one user that share a value in it (templated)
    :param max_rounds: stop after this many rounds (templated)
    :param seed: fixes the random order and all ties (templated)
    :param mode: `append` bounds new records with what is left of each capacity in `dataset` (templated)
    :param dataset: the destination that versions are published to, whose opt-outs then hold (templated)
    :param max_share_withdrawn: in append mode, refuse to withdraw more of the records than this (templated)
    :param owner_columns: one column or several; `owners` by default (templated)
    :param ownership: in place of owner columns, a file of record id, owner and optional rank (templated)
    :param owner_separator: what parts the owners in a text cell: one text or several (templated)
    :param owner_pattern: in its place, a regular expression (RE2) of which each match is an owner (templated)
    :param aliases: other ids of the same user: a mapping, or a file of alias, user_id (templated)
    :param aliases_sql: the same from a query (templated)
    :param on_suspect_ids: `warn` (the default) or `error`, where an id may not be one person (templated)
    :param id_column: unique record ids; `record_id` by default (templated)
    :param exact_ids: do not trim, normalise or fold the case of user ids (templated)
    :param on_missing_owner: `drop` (the default), `error` or `keep` (templated)
    :param missing_values: placeholders that stand for an unknown owner
    :param encoding: of text files that are not Unicode (templated)
    :param records_path: where the records lie in a JSON document (templated)
    :param schema: declared types of a text source, by column (templated)
    :param engine: `local` or `spark`; later tasks inherit it (templated)
    :param spark_conn_id: the cluster's connection; without one Spark runs on the worker (templated)
    """

    step = "bound"
    template_fields: Sequence[str] = (
        *CappedStep.template_fields,
        "destination",
        "order",
        "weight_column",
        "weight_by",
        "max_rounds",
        "seed",
        "mode",
        "dataset",
        "max_share_withdrawn",
    )

    def __init__(
        self,
        *,
        source: Any,
        destination: Any,
        capacity: int | str,
        order: str = "random",
        weight_column: str | None = None,
        weight_by: str | None = None,
        max_rounds: int | str | None = None,
        seed: int | str = 0,
        mode: str = "replace",
        dataset: Any = None,
        max_share_withdrawn: float | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(source=source, capacity=capacity, **kwargs)
        self.destination = destination
        self.order = order
        self.weight_column = weight_column
        self.weight_by = weight_by
        self.max_rounds = max_rounds
        self.seed = seed
        self.mode = mode
        self.dataset = dataset
        self.max_share_withdrawn = max_share_withdrawn

    def run(self, context: Context) -> Bounded:
        from contribution_bounding.pipeline.bound import BoundRequest, bound

        before, appends = self.before, parse_choice("mode", self.mode, get_args(Mode)) == "append"
        most = self.max_share_withdrawn
        if appends and is_unset(self.dataset):
            raise BoundingError("mode 'append' needs dataset: the destination that versions are published to.")
        # Staging is gone by the time that anybody reads of a fault in it.
        alias = f"the extract of {before.origin}" if self.pipeline and isinstance(before, Extracted) else None
        request = BoundRequest(
            records=self.source_place().called(alias),
            options=self.options({name: before.options.get(name) for name in TABLE_NAMES} if before else {}),
            destination=self.file_to_write(context, self.destination, "bounded.parquet"),
            capacities=self.user_table("capacities"),
            ownership=self.ownership_place(),
            target=self.target(context, self.dataset, self.mode),
            before=before,
            max_share_withdrawn=None if is_unset(most) else parse_share("max_share_withdrawn", most),
        )
        result = bound(request, self.backend())
        for line in wording.summary_lines(result.summary):
            self.log.info("%s", line)
        return replace(result, summary=result.summary.compact())
