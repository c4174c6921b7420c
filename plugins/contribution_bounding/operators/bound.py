"""The operator that bounds."""

import secrets
from typing import Annotated, Any, Required, Unpack

from msgspec.structs import replace

from contribution_bounding import wording
from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.arguments import (
    Capacity,
    CeilingArguments,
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
from contribution_bounding.options import TABLE_NAMES, OrderOptions
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import parse_share
from contribution_bounding.results.steps import Bounded, Extracted


class SelectionOptions(OrderOptions[Template], total=False):
    """What only this operator takes. The task group takes it too."""

    capacity: Required[Capacity]
    mode: Annotated[
        Mode | Template | None,
        Option("append bounds new records with what is left of each capacity in the dataset", default="replace"),
    ]
    max_share_withdrawn: Annotated[
        float | Template | None, Option("in append mode, refuse to withdraw more of the records than this", parse_share)
    ]


class BoundArguments(SelectionOptions, CeilingArguments, StepArguments, total=False):
    """All that this operator takes."""

    destination: Required[Annotated[Any, Option("a .parquet, .csv or .jsonl file, or a folder for bounded.parquet")]]
    dataset: Annotated[Any, Option("the destination that versions are published to, whose rules then hold")]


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

    def run_step(self, context: Context) -> Bounded:
        """Select records, write the kept ones, and log the summary."""
        from contribution_bounding.pipeline.bound import BoundRequest, bound

        mode, dataset = self.argument("mode"), self.argument("dataset")
        ceiling = read_ceiling(self)
        if dataset is None and (mode == "append" or ceiling):
            asked = "max_epsilon" if ceiling else "mode 'append'"
            raise BoundingError(f"{asked} needs dataset: the destination that versions are published to.")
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
            options=read_options(self, inherited=TABLE_NAMES),
            destination=self.locate_output(context, name),
            capacities=read_user_table(self, "capacities"),
            ownership=locate_ownership(self),
            target=find_target(self, context, dataset, mode, ceiling),
            before=self.before,
            max_share_withdrawn=self.argument("max_share_withdrawn"),
            as_folder=as_folder,
        )
        result = bound(request, self.open_backend())
        for line in wording.summary_lines(result.summary):
            self.log.info("%s", line)
        return replace(result, summary=result.summary.compact())
