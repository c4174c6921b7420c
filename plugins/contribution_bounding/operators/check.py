"""The operator that checks."""

from collections.abc import Mapping
from typing import Annotated, Any, TypedDict, Unpack

from contribution_bounding.operators.arguments import Capacity, StepArguments, Template, arguments_in, templated_in
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.connections import is_path
from contribution_bounding.operators.inputs import build_check_request
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import parse_share
from contribution_bounding.results.steps import Checked


class CheckOptions(TypedDict, total=False):
    """What only this operator takes. The task group takes it too."""

    min_share_kept: Annotated[
        float | Template | None, Option("fail if less than this share, from 0 to 1, was kept", parse_share)
    ]
    expectations: Annotated[
        Any,
        Option(
            "your own, on the records: Expectation objects, dicts of type and kwargs, a suite, the path of a suite's "
            "JSON file, or a function that returns one of the first three",
            is_templated=False,
        ),
    ]
    suite_parameters: Annotated[
        Mapping[str, Any] | Template | None, Option("values for their $PARAMETERs; Airflow stores these, so give no id")
    ]


class CheckArguments(CheckOptions, StepArguments, total=False):
    """All that this operator takes."""

    capacity: Capacity
    extract: Annotated[Any, Option("the records before bounding, to compare ids and owners with")]


def check_records(call: StepCall) -> Checked:
    """Check the source against its capacities and the user's own expectations."""
    from contribution_bounding.pipeline.check import check

    expectations = call.argument("expectations")
    request = build_check_request(
        call,
        call.argument("extract"),
        min_share_kept=call.argument("min_share_kept"),
        expectations=call.locate(expectations, "expectations") if is_path(expectations) else expectations,
        suite_parameters=call.argument("suite_parameters"),
    )
    return check(request, call.open_backend())


class CheckContributionBoundsOperator(BoundingOperator):
    """Recount a bounded file, and judge it with Great Expectations. A failed check is not retried.

    Returns `uri`, `summary`, `checks` and the checked `max_contribution`. Given the bounding task's result
    it inherits that task's options, except capacities, aliases, `exempt`, `known_users` and `missing_values`:
    those hold user ids, so they never pass through XCom and must be given again.
    """

    step = "check"
    run_step = check_records
    declared_arguments = arguments_in(CheckArguments)
    template_fields = templated_in(declared_arguments)
    template_ext = (".sql",)

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[CheckArguments]) -> None:
        super().__init__(**kwargs)
