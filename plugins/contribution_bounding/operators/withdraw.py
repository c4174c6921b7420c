"""The operator that withdraws."""

from typing import Annotated, Any, Required, Unpack

from msgspec.structs import replace

from contribution_bounding.connect.stores import locate_with_connection
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.registry import Registry
from contribution_bounding.operators.arguments import (
    REFUSE_UNKNOWN_CONF,
    EngineArguments,
    Source,
    TaskArguments,
    Template,
    arguments_in,
)
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.runs import identify, refuse_unknown_conf
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options import TableOptions
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import parse_reference, parse_share, parse_switch
from contribution_bounding.pipeline.staging import default_staging
from contribution_bounding.results.steps import Published, Withdrawn
from contribution_bounding.wording import dataset_wording
from contribution_bounding.wording.registry_wording import UNFINISHED


class WithdrawArguments(TableOptions[Template], EngineArguments, TaskArguments, total=False):
    """All that this operator takes. A source, columns and an engine are ignored: earlier releases accepted them."""

    dataset: Required[
        Annotated[Any, Option("the folder or URI that was published to, or a registry for all its members")]
    ]
    users: Annotated[Any, Option("the location of a file with the column user_id; never the ids themselves")]
    records: Annotated[Any, Option("the location of a file with the dataset's id column")]
    max_share_withdrawn: Annotated[
        float | Template | None,
        Option("refuse to take more of the latest version's records; 1 allows all", parse_share),
    ]
    delete: Annotated[
        bool | Template | None,
        Option("also delete the versions that hold them and stale staging, and give a receipt", parse_switch, False),
    ]
    reference: Annotated[
        Template | None, Option("the request's own number, which the receipt repeats; never a user id", parse_reference)
    ]
    staging: Annotated[Any, Option("with delete, the staging of the task group; by default the one under AIRFLOW_HOME")]
    refuse_unknown_conf: Annotated[bool, REFUSE_UNKNOWN_CONF]
    source: Source


def withdraw_records(call: StepCall) -> Published | Withdrawn:
    """Withdraw. Of a dataset, return the version that is then the latest."""
    from contribution_bounding.pipeline.registry_withdrawal import withdraw_everywhere
    from contribution_bounding.pipeline.requests import Request
    from contribution_bounding.pipeline.withdraw import describe_latest, withdraw

    if call.argument("refuse_unknown_conf"):
        refuse_unknown_conf(call.context)
    files = {name: call.locate(call.argument(name), name) for name in ("users", "records") if call.argument(name)}
    dataset = Dataset(call.locate(call.argument("dataset"), "dataset"), locate_with_connection)
    request = Request(dataset, files.get("users"), files.get("records"))
    staging = None
    if call.argument("delete"):
        staging = call.locate(call.argument("staging") or default_staging(), "staging")
    most, token = call.argument("max_share_withdrawn"), identify(call.context, call.task_id).key
    if registry := Registry.at(dataset):
        done = withdraw_everywhere(registry, request, most, staging, reference=call.argument("reference"), token=token)
    else:
        done = withdraw(request, None, most, staging, reference=call.argument("reference"), token=token)
    for line in dataset_wording.withdrawal_lines(done):
        call.log.info("%s", line)
    if done.members_unfinished:  # a retry is the repeat that finishes them
        raise TransientError(UNFINISHED.format(" ".join(done.members_unfinished)))
    warnings, uri = dataset_wording.withdrawal_warnings(done), dataset.root.uri
    if registry:
        return Withdrawn(uri=uri, dataset=uri, warnings=warnings, withdrawal=done, receipt=done.receipt)
    latest = describe_latest(dataset)
    return replace(latest, warnings=(*latest.warnings, *warnings), receipt=done.receipt, withdrawal=done)


class WithdrawOperator(BoundingOperator):
    """Publish the latest version again without some users or records, who then stay out until they are readmitted.

    Returns the latest version as `PublishDatasetOperator` does, and emits the same Asset event. Given a registry, it
    does so in every member, returns `withdrawal` and `receipt`, and fails while any member is unfinished.
    """

    step = "withdraw"
    run_step = withdraw_records
    publishes_to = "dataset"
    declared_arguments = arguments_in(WithdrawArguments)
    template_fields = ("dataset", "users", "records", "max_share_withdrawn", "delete", "reference", "staging")

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[WithdrawArguments]) -> None:
        if any(isinstance(kwargs.get(name), list | tuple | set | dict) for name in ("users", "records")):
            raise TypeError("users and records take the location of a file: Airflow would store ids that it is given.")
        super().__init__(**kwargs)
