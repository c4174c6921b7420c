"""The operator that bounds."""

import dataclasses
import secrets
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Required, Unpack

from msgspec.structs import replace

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
    locate_registry,
    read_ceiling,
    read_options,
    read_user_table,
)
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options import NO_BUDGET_IN_APPEND, NO_FIRST_ROW_ON_SPARK, TABLE_NAMES, OrderOptions
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import is_unset, parse_age, parse_share, parse_switch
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
    within_budget: Annotated[
        bool | Template | None,
        Option("in a registry and in replace mode, cap each person at what they can still afford", parse_switch, False),
    ]
    retain_for: Annotated[
        timedelta | Template | None, Option('in append mode, the age at which records leave, such as "365d"', parse_age)
    ]


class BoundArguments(SelectionOptions, DatasetArguments, StepArguments, total=False):
    """All that this operator takes."""

    destination: Required[Annotated[Any, Option("a .parquet, .csv or .jsonl file, or a folder for bounded.parquet")]]
    dataset: Annotated[Any, Option("the destination that versions are published to, whose rules then hold")]
    time_column: Annotated[Template | None, Option("holds each record's time; by default that of the extracting task")]


def bound_records(call: StepCall) -> Bounded:
    """Select records, write the kept ones, and log the summary."""
    from contribution_bounding.pipeline.approval import UnapprovedChangeError
    from contribution_bounding.pipeline.bound import BoundRequest, bound
    from contribution_bounding.pipeline.extract import stamp_of

    mode, dataset = call.argument("mode"), call.argument("dataset")
    ceiling, must_exist = read_ceiling(call), call.argument("must_exist")
    _refuse_contradictions(call.rendered)
    needing = {"mode 'append'": mode == "append", "max_epsilon": ceiling, "must_exist": must_exist}
    needing |= {name: call.argument(name) for name in ("registry", "within_budget")}
    if dataset is None and (asked := [name for name, value in needing.items() if value]):
        raise BoundingError(f"{asked[0]} needs dataset: the destination that versions are published to.")
    records = call.locate_source()
    if call.group and isinstance(call.before, Extracted):  # staging is gone before anybody reads of a fault in it
        records = records.called(f"the extract of {call.before.origin}")
    # Only the group's own tasks read its staging, so a folder may stand for the file. Each attempt has another,
    # so that no later task can meet one that is half written.
    as_folder = call.group is not None and mode == "append"
    approved = call.approved  # whose file has to stay as it is
    name = f"bounded-{secrets.token_hex(4)}.parquet" if as_folder or approved else "bounded.parquet"
    request = BoundRequest(
        records=records,
        options=dataclasses.replace(read_options(call, inherited=TABLE_NAMES), weighs_busiest=True),
        destination=call.locate_output(name),
        capacities=read_user_table(call, "capacities"),
        ownership=locate_ownership(call),
        target=find_target(call, dataset, mode, ceiling, call.argument("retain_for"), locate_registry(call)),
        before=call.before,
        max_share_withdrawn=call.argument("max_share_withdrawn"),
        as_folder=as_folder,
        on_changed=call.argument("on_changed"),
        time_column=call.argument("time_column"),
        must_exist=must_exist,
        within_budget=call.argument("within_budget"),
        approved=call.locate(approved.uri) if approved else None,
        approved_base=approved.base if approved else None,
    )
    stamp = stamp_of(records) if call.group else None
    if approved and approved.extract_stamp not in (None, stamp):
        raise UnapprovedChangeError("The source was extracted again")
    result = bound(request, call.open_backend())
    lines = run_wording.summary_lines(result.summary) + run_wording.busiest_lines(result.summary, result.busiest_owners)
    for line in lines:
        call.log.info("%s", line)
    return replace(result, summary=result.summary.compact(), extract_stamp=stamp)


def name_changes_asked_for(given: Mapping[str, Any]) -> list[str]:
    """Name the arguments that change published records. One that is still a template may turn out not to."""
    retain_for = given["retain_for"]
    is_age = not is_unset(retain_for) and isinstance(retain_for, timedelta | str) and "{" not in str(retain_for)
    asked = {'on_changed="update"': given["on_changed"] == "update", "retain_for": is_age}
    return [name for name, is_asked in asked.items() if is_asked]


def _refuse_contradictions(given: Mapping[str, Any]) -> None:
    """Refuse arguments that cannot go together: while the DAG is parsed, and again once templates are rendered."""
    if (asked := name_changes_asked_for(given)) and (given["mode"] == "replace" or is_unset(given["mode"])):
        raise BoundingError(f"{asked[0]} is for mode 'append'. A snapshot holds only what its window has now.")
    if given["within_budget"] is True and given["mode"] == "append":
        raise BoundingError(NO_BUDGET_IN_APPEND)
    if given["on_duplicate"] == "first" and given["engine"] == "spark":
        raise BoundingError(NO_FIRST_ROW_ON_SPARK)


class ContributionBoundingOperator(BoundingOperator):
    """Keep as many records as the order allows while no user owns more than their capacity.

    Returns `uri` and `summary`. `capacities` and `aliases` may each be a file or a mapping. A weight, group, rank or
    record id that is computed from contents voids the privacy guarantee.
    """

    step = "bound"
    run_step = bound_records
    declared_arguments = arguments_in(BoundArguments)
    template_fields = templated_in(declared_arguments)
    template_ext = (".sql",)

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[BoundArguments]) -> None:
        super().__init__(**kwargs)
        _refuse_contradictions(vars(self))
