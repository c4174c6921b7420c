"""The operator that bounds."""

import dataclasses
import secrets
from datetime import timedelta
from typing import Annotated, Any, Required, Unpack

from msgspec.structs import replace

from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Mode, OnChanged
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.arguments import (
    Capacity,
    DatasetArguments,
    StepArguments,
    Template,
    arguments_in,
    templated_in,
)
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.inputs import (
    find_target,
    locate_ownership,
    read_ceiling,
    read_options,
    read_user_table,
)
from contribution_bounding.options import NO_FIRST_ROW_ON_SPARK, TABLE_NAMES, OrderOptions
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import is_unset, parse_age, parse_share
from contribution_bounding.results.steps import Bounded, Extracted
from contribution_bounding.wording import run_wording


class SelectionOptions(OrderOptions[Template], total=False):
    """What only this operator takes. The task group takes it too."""

    capacity: Required[Capacity]
    mode: Annotated[
        Mode | Template | None,
        Option("append bounds new records with what is left of each capacity in the dataset", default="replace"),
    ]
    max_share_withdrawn: Annotated[
        float | Template | None,
        Option(
            "in append mode, refuse to withdraw more of the records than this, or to remove more of a window",
            parse_share,
        ),
    ]
    on_changed: Annotated[
        OnChanged | Template | None,
        Option("in append mode, update makes a window that is read again the truth for that window", default="keep"),
    ]
    retain_for: Annotated[
        timedelta | Template | None, Option('in append mode, the age at which records leave, such as "365d"', parse_age)
    ]


class BoundArguments(SelectionOptions, DatasetArguments, StepArguments, total=False):
    """All that this operator takes."""

    destination: Required[Annotated[Any, Option("a .parquet, .csv or .jsonl file, or a folder for bounded.parquet")]]
    dataset: Annotated[Any, Option("the destination that versions are published to, whose rules then hold")]
    time_column: Annotated[Template | None, Option("holds each record's time; by default that of the extracting task")]


class ContributionBoundingOperator(BoundingOperator):
    """Keep as many records as the order allows while no user owns more than their capacity.

    Returns `uri` and `summary`. `capacities` and `aliases` may each be a file or a mapping. A weight, group, rank or
    record id that is computed from contents voids the privacy guarantee.
    """

    step = "bound"
    declared_arguments = arguments_in(BoundArguments)
    template_fields = templated_in(declared_arguments)
    template_ext = (".sql",)

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[BoundArguments]) -> None:
        super().__init__(**kwargs)
        self._refuse_contradictions()

    @property
    def needs_newest_read(self) -> bool:
        """Whether the records must be extracted again once another run has published."""
        return bool(self.argument("on_changed") == "update")

    def upkeep_asked_for(self) -> list[str]:
        """Name the arguments that change published records. One that is still a template may turn out not to."""
        given: Any = self
        has_retention = not is_unset(given.retain_for) and isinstance(given.retain_for, timedelta | str)
        asked = {
            'on_changed="update"': given.on_changed == "update",
            "retain_for": has_retention and "{" not in str(given.retain_for),
        }
        return [name for name, is_asked in asked.items() if is_asked]

    def _refuse_contradictions(self) -> None:
        """Refuse arguments that cannot go together: while the DAG is parsed, and again once templates are rendered."""
        given: Any = self
        if (asked := self.upkeep_asked_for()) and (given.mode == "replace" or is_unset(given.mode)):
            raise BoundingError(f"{asked[0]} is for mode 'append'. A snapshot holds only what its window has now.")
        if given.on_duplicate == "first" and given.engine == "spark":
            raise BoundingError(NO_FIRST_ROW_ON_SPARK)

    def run_step(self, context: Context) -> Bounded:
        """Select records, write the kept ones, and log the summary."""
        from contribution_bounding.pipeline.bound import BoundRequest, bound

        mode, dataset = self.argument("mode"), self.argument("dataset")
        ceiling, must_exist = read_ceiling(self), self.argument("must_exist")
        self._refuse_contradictions()
        needing = {"mode 'append'": mode == "append", "max_epsilon": ceiling, "must_exist": must_exist}
        if dataset is None and (asked := [name for name, value in needing.items() if value]):
            raise BoundingError(f"{asked[0]} needs dataset: the destination that versions are published to.")
        records = self.locate_source()
        if self.pipeline and isinstance(
            self.before, Extracted
        ):  # staging is gone before anybody reads of a fault in it
            records = records.called(f"the extract of {self.before.origin}")
        # Only the group's own tasks read its staging, so a folder may stand for the file. Each attempt has another,
        # so that no later task can meet one that is half written.
        as_folder = bool(self.pipeline) and mode == "append"
        name = f"bounded-{secrets.token_hex(4)}.parquet" if as_folder else "bounded.parquet"
        request = BoundRequest(
            records=records,
            options=dataclasses.replace(read_options(self, inherited=TABLE_NAMES), weighs_busiest=True),
            destination=self.locate_output(context, name),
            capacities=read_user_table(self, "capacities"),
            ownership=locate_ownership(self),
            target=find_target(self, context, dataset, mode, ceiling, self.argument("retain_for")),
            before=self.before,
            max_share_withdrawn=self.argument("max_share_withdrawn"),
            as_folder=as_folder,
            on_changed=self.argument("on_changed"),
            time_column=self.argument("time_column"),
            must_exist=must_exist,
        )
        result = bound(request, self.open_backend())
        for line in (
            *run_wording.summary_lines(result.summary),
            *run_wording.busiest_lines(result.summary, result.busiest_owners),
        ):
            self.log.info("%s", line)
        return replace(result, summary=result.summary.compact())
