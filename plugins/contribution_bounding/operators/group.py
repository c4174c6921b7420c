"""The four operators as one task group, between two tasks that prepare and remove their staging."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, TypedDict, Unpack

from contribution_bounding.compat import Context, TaskGroup, XComArg
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.arguments import (
    AIRFLOW_NAMES,
    DatasetArguments,
    EngineArguments,
    OwnerArguments,
    Source,
    arguments_in,
    check_while_parsing,
)
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.bound import ContributionBoundingOperator, SelectionOptions, name_changes_asked_for
from contribution_bounding.operators.check import CheckContributionBoundsOperator, CheckOptions
from contribution_bounding.operators.extract import ExtractOptions, ExtractRecordsOperator
from contribution_bounding.operators.publish import LIMITS, PublishDatasetOperator, PublishOptions
from contribution_bounding.options import NO_FIRST_ROW_IN_SQL, NO_FIRST_ROW_ON_SPARK
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.pipeline.staging import remove_stale_staging


class TaskGroupArguments(TypedDict, total=False):
    """What Airflow takes for a task group. It is listed only so that type checkers and editors know it."""

    dag: Any
    default_args: Any
    parent_group: Any
    prefix_group_id: bool
    add_suffix_on_collision: bool
    group_display_name: str
    tooltip: str
    doc_md: str | None
    ui_color: str
    ui_fgcolor: str


class GroupArguments(
    ExtractOptions,
    SelectionOptions,
    CheckOptions,
    PublishOptions,
    DatasetArguments,
    OwnerArguments,
    EngineArguments,
    TaskGroupArguments,
    total=False,
):
    """All that the group takes."""

    source: Source
    staging: Annotated[Any, Option("a folder or URI that all workers reach; by default one under AIRFLOW_HOME")]
    outlets: Annotated[Sequence[Any], Option("more outlets for publish", default=())]


ARGUMENTS = arguments_in(GroupArguments)
ARGUMENTS["engine"] = replace(ARGUMENTS["engine"], default="local")
# The operators fill in these defaults, so that `default_args` can set them.
ARGUMENTS |= {name: replace(ARGUMENTS[name], default=None) for name in ("must_exist", "on_changed", "within_budget")}
ALWAYS_GIVEN = ("source", "sql", "destination", "capacity", "mode")  # `default_args` may mean other things by these
TASK_GROUP_NAMES = set(inspect.signature(TaskGroup).parameters)


class BoundingGroup(TaskGroup):
    """The task group that `contribution_bounding_group` returns."""

    @property
    def output(self) -> XComArg:
        """The result of its task `publish`, to pass to a later task."""
        publish: Any = self.get_child_by_label("publish")
        return XComArg(publish)


class PrepareStagingOperator(BoundingOperator):
    """Mark the disk that staging is on, so that workers who share none are refused before anything is extracted."""

    step = "extract"
    template_fields = ("pipeline",)

    def run_task(self, context: Context) -> str | None:
        """Return the name of the mark."""
        return self.find_group(context).staging.mark_disk()


class RemoveStagingOperator(BoundingOperator):
    """Remove the run's staging, which holds unbounded personal data, however the run ended."""

    step = "publish"
    template_fields = ("pipeline",)

    def run_task(self, context: Context) -> None:
        """Delete the run's folder, and the stale ones of runs that timed out or were marked as failed."""
        staging = self.find_group(context).staging
        staging.remove()
        removed, _ = remove_stale_staging(staging.root, spares_approvals=True)
        if removed:
            self.log.info("Stale folders of earlier runs that were removed: %d.", removed)


@takes_options(ARGUMENTS, takes_more=True)
def contribution_bounding_group(
    group_id: str = "contribution_bounding", **kwargs: Unpack[GroupArguments]
) -> BoundingGroup:
    """Chain the tasks `extract`, `bound`, `check` and `publish`. The group's `output` is the result of `publish`.

    Arguments mean what they do on the operators, and are templated as they are there. Any other, such as
    `default_args`, is passed to `TaskGroup`.
    """
    _refuse_mistakes(kwargs)
    values: dict[str, Any] = {name: kwargs.get(name, option.default) for name, option in ARGUMENTS.items()}
    dataset, mode = values["destination"], values["mode"]
    for_airflow: dict[str, Any] = {name: value for name, value in kwargs.items() if name not in ARGUMENTS}
    group = BoundingGroup(group_id, **for_airflow)
    # An explicit None would override `default_args`, and with them perhaps a file of opt-outs.
    given = {name: value for name, value in values.items() if value is not None or name in ALWAYS_GIVEN}

    def add_task(operator: type[BoundingOperator], task_id: str, **fixed: Any) -> BoundingOperator:
        own = {name: value for name, value in given.items() if name in operator.declared_arguments}
        return operator(task_id=task_id, dag=group.dag, task_group=group, **own | fixed)

    prepare = add_task(PrepareStagingOperator, "prepare_staging")
    extract = add_task(ExtractRecordsOperator, "extract", destination=None)
    given = {name: value for name, value in given.items() if name not in arguments_in(EngineArguments)}  # inherited
    bound = add_task(ContributionBoundingOperator, "bound", source=extract.output, destination=None, dataset=dataset)
    check = add_task(CheckContributionBoundsOperator, "check", source=bound.output, capacity=None)
    # The check has held the records to their limits, so `publish` needs nothing that describes owners.
    given = {name: value for name, value in given.items() if name not in arguments_in(OwnerArguments)}
    given |= dict.fromkeys(LIMITS)
    publish = add_task(PublishDatasetOperator, "publish", source=check.output, outlets=list(values["outlets"]))
    teardown = add_task(RemoveStagingOperator, "remove_staging").as_teardown()
    _refuse_contradictions(extract, bound)
    prepare >> extract >> bound >> check >> publish >> teardown

    settings = {
        "dataset": dataset,
        "staging": values["staging"],
        "mode": mode,
    }
    settings |= {name: vars(bound)[name] for name in ("must_exist", "on_missing_owner")}  # `extract` needs these too
    task_ids = {"first": prepare.task_id, "publisher": publish.task_id, "teardown": teardown.task_id}
    for previous, step in ((None, extract), (extract, bound), (bound, check), (check, publish)):
        step.pipeline = {**settings, **task_ids, "previous": previous.task_id if previous else None}
    for task in (prepare, teardown):
        task.pipeline = {"staging": values["staging"], **task_ids}
    return group


def _refuse_mistakes(given: Any) -> None:
    caller = "contribution_bounding_group()"
    if of_tasks := sorted((AIRFLOW_NAMES - TASK_GROUP_NAMES - ARGUMENTS.keys()) & given.keys()):
        raise TypeError(f"{caller} has no argument '{of_tasks[0]}'. Give it to the group's tasks, in default_args.")
    check_while_parsing(caller, given, ARGUMENTS, TASK_GROUP_NAMES)
    if absent := [name for name, option in ARGUMENTS.items() if option.is_required and name not in given]:
        raise TypeError(f"{caller} needs the argument '{absent[0]}': {ARGUMENTS[absent[0]].help}.")


def _refuse_contradictions(extract: Any, bound: Any) -> None:
    """Refuse what only the tasks together show to be wrong. They have taken up any `default_args` by now."""
    if (asked := name_changes_asked_for(vars(bound))) and extract.time_column is None:
        raise BoundingError(f"{asked[0]} needs time_column: the column that holds each record's time.")
    if bound.on_duplicate == "first" and (extract.sql is not None or extract.engine == "spark"):
        raise BoundingError(NO_FIRST_ROW_ON_SPARK if extract.sql is None else NO_FIRST_ROW_IN_SQL)
