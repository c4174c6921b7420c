"""The operator that publishes."""

from typing import Annotated, Any, Required, TypedDict, Unpack

from contribution_bounding.core.documents import Mode
from contribution_bounding.operators.arguments import (
    Capacity,
    DatasetArguments,
    StepArguments,
    Template,
    arguments_in,
    templated_in,
)
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.connections import dataset_at
from contribution_bounding.operators.inputs import build_check_request, locate_registry, read_ceiling
from contribution_bounding.operators.runs import identify, times_of
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import parse_whole_number
from contribution_bounding.results.steps import Checked, Published, StepResult

# Given any of these, it checks the records itself.
LIMITS = ("capacity", "capacities", "capacities_sql", "group_capacity", "known_users", "known_users_sql")


class PublishOptions(TypedDict, total=False):
    """What only this operator takes. The task group takes it too."""

    destination: Required[Annotated[Any, Option("the dataset's folder or URI")]]
    keep_versions: Annotated[
        int | Template | None,
        Option("afterwards, delete the records of all but this many newest versions", parse_whole_number),
    ]


class PublishArguments(PublishOptions, DatasetArguments, StepArguments, total=False):
    """All that this operator takes."""

    capacity: Capacity
    mode: Annotated[Mode | Template | None, Option("refuse a source that was not bounded in this mode")]


def publish_records(call: StepCall) -> Published:
    """Publish the source, unless this run has published already."""
    from contribution_bounding.pipeline.publish import PublishRequest, finish_if_published, publish

    dataset = dataset_at(call.locate(call.argument("destination"), "destination"))
    run = identify(call.context, call.task_id)
    if published := finish_if_published(dataset, run, keep_versions=call.argument("keep_versions")):
        return published
    needs_check = not isinstance(call.before, Checked) or any(call.argument(name) is not None for name in LIMITS)
    request = PublishRequest(
        before=call.before or StepResult(uri=call.locate_source().uri),
        dataset=dataset,
        run=run,
        times=times_of(call.context),
        locate=call.locate,
        mode=call.argument("mode"),
        keep_versions=call.argument("keep_versions"),
        ceiling=read_ceiling(call),
        must_exist=call.argument("must_exist"),
        registry=locate_registry(call),
        own_check=build_check_request(call) if needs_check else None,
    )
    return publish(request, call.open_backend())


class PublishDatasetOperator(BoundingOperator):
    """Publish exactly the bytes that were checked, as an immutable version with a manifest.

    Returns the version's `uri`, `version`, `manifest` and `summary`, and emits an Asset event that names it.
    A retry or a clear finds the run's version, and does not publish the run's records again.

    `source` is the checking task's result. Any other Parquet source is checked here first, which needs `capacity`.
    `destination` is the task's Asset. Where it is a template or is mapped over, the outlet is the `AssetAlias`
    named `<dag_id>.<task_id>`, unless `outlets` has one.
    """

    step = "publish"
    run_step = publish_records
    publishes_to = "destination"
    declared_arguments = arguments_in(PublishArguments)
    template_fields = templated_in(declared_arguments)
    template_ext = (".sql",)

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[PublishArguments]) -> None:
        super().__init__(**kwargs)
