"""The arguments that several operators take, beside the options, and their check while a DAG is parsed."""

import inspect
import re
from collections.abc import Mapping, Set
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Annotated, Any, Required, TypeAlias, TypedDict

from contribution_bounding.compat import BaseOperator, XComArg
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import CAPACITY, Engine, GroupCapOptions, OwnerOptions, TableOptions
from contribution_bounding.options.declaring import Option, declared_in, refuse_unknown_names
from contribution_bounding.options.parsing import parse_number, parse_switch
from contribution_bounding.options.pattern_addresses import refuse_address_in_pattern

Template: TypeAlias = str | XComArg  # text for Jinja, or an upstream task's result
Capacity: TypeAlias = Annotated[int | Template | None, CAPACITY]
Source: TypeAlias = Annotated[Any, Option("a file, folder, glob or URI, or an upstream task's result")]
AIRFLOW_NAMES = {*inspect.signature(BaseOperator.__init__).parameters, "task_concurrency"} - {"self", "kwargs"}
PARSED_EARLY = ("max_epsilon", "max_delta", "retain_for", "must_exist", "within_budget")
REFUSE_UNKNOWN_CONF = Option(
    "fail if the run's conf has a key that is no Param of the DAG", default=False, is_templated=False
)
INHERITED_NAMES = declared_in(TableOptions, OwnerOptions).keys()


class TaskArguments(TypedDict, total=False):
    """What Airflow takes for every task. It is listed only so that type checkers and editors know it."""

    task_id: Required[str]
    owner: Any
    email: Any
    email_on_retry: Any
    email_on_failure: Any
    retries: Any
    retry_delay: Any
    retry_exponential_backoff: Any
    max_retry_delay: Any
    retry_policy: Any
    start_date: Any
    end_date: Any
    depends_on_past: Any
    ignore_first_depends_on_past: Any
    wait_for_past_depends_before_skipping: Any
    wait_for_downstream: Any
    dag: Any
    params: Any
    default_args: Any
    priority_weight: Any
    weight_rule: Any
    queue: Any
    pool: Any
    pool_slots: Any
    sla: Any
    execution_timeout: Any
    on_execute_callback: Any
    on_failure_callback: Any
    on_success_callback: Any
    on_retry_callback: Any
    on_skipped_callback: Any
    pre_execute: Any
    post_execute: Any
    trigger_rule: Any
    resources: Any
    run_as_user: Any
    map_index_template: Any
    max_active_tis_per_dag: Any
    max_active_tis_per_dagrun: Any
    executor: Any
    executor_config: Any
    do_xcom_push: Any
    multiple_outputs: Any
    inlets: Any
    outlets: Any
    task_group: Any
    doc: Any
    doc_md: Any
    doc_json: Any
    doc_yaml: Any
    doc_rst: Any
    task_display_name: Any
    logger_name: Any
    allow_nested_operators: Any
    render_template_as_native_obj: Any


class EngineArguments(TypedDict, total=False):
    """Where the work runs. A task that is given neither takes both from the task before."""

    engine: Annotated[Engine | Template | None, Option("spark runs the work on a cluster")]
    spark_conn_id: Annotated[Template | None, Option("the cluster's connection; without one, Spark runs on the worker")]


class ReadingArguments(TableOptions[Template], total=False):
    """How a task reads files, and the database on which its queries run."""

    conn_id: Annotated[Template | None, Option("the Airflow connection of the database")]
    parameters: Annotated[
        Mapping[str, Any] | XComArg | None,
        Option("values for each :name in the queries; they are bound, never pasted in"),
    ]


class OwnerArguments(ReadingArguments, OwnerOptions[Template], GroupCapOptions[Template], total=False):
    """Who owns a record, and how many records each user may own."""

    capacities_sql: Annotated[Template | None, Option("in place of capacities, a query or a .sql file")]
    aliases_sql: Annotated[Template | None, Option("in place of aliases, a query or a .sql file")]
    exempt_sql: Annotated[Template | None, Option("in place of exempt, a query or a .sql file")]
    known_users_sql: Annotated[Template | None, Option("in place of known_users, a query or a .sql file")]


class DatasetArguments(TypedDict, total=False):
    """What bounding and publishing ask of their dataset. A run that gives no `max_epsilon` inherits the dataset's."""

    must_exist: Annotated[
        bool | Template | None,
        Option("refuse to start a new dataset, as after the old one was moved", parse_switch, False),
    ]
    registry: Annotated[
        Any, Option("a folder or URI through which datasets share withdrawals, aliases and a budget for each person")
    ]
    max_epsilon: Annotated[
        float | Template | None,
        Option(
            "the budget of all runs on the dataset, which no trainer can raise", partial(parse_number, low=0, high=1000)
        ),
    ]
    max_delta: Annotated[
        float | Template | None,
        Option("the delta at which max_epsilon is judged; 1e-6 at first", partial(parse_number, low=1e-12, high=0.1)),
    ]


class StepArguments(OwnerArguments, EngineArguments, TaskArguments):
    """What bounding, checking and publishing all take."""

    source: Required[Source]


class Withheld:
    """User ids in a templated field, which Airflow would otherwise store and show."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "<withheld>"


def arguments_in(group: Any) -> dict[str, Option]:
    """Return the arguments that a `TypedDict` declares. Those that a task inherits from the one before are None."""
    declared = declared_in(group)
    return {name: replace(item, default=None) if name in INHERITED_NAMES else item for name, item in declared.items()}


def templated_in(arguments: Mapping[str, Option]) -> tuple[str, ...]:
    """Return the template fields of a step. In a task group, its field `pipeline` is rendered too."""
    return (*(name for name, option in arguments.items() if option.is_templated), "pipeline")


def withhold_ids(option: Option, value: Any) -> Any:
    """Wrap a table of user ids that is given for a templated argument. Return any other value as it is."""
    is_table = hasattr(value, "shape") or isinstance(value, Mapping | list | tuple | Set)
    if not (is_table and option.holds_ids and option.is_templated):
        return value
    if _holds_template(value):
        raise BoundingError(
            f"{option.name} holds a template, which is not rendered among user ids, because Airflow would store the "
            "result. Put the ids in a file or a query, and give its location."
        )
    return Withheld(value)


def _holds_template(value: Any) -> bool:
    """Tell whether a template or a task's result stands anywhere in a mapping, a list, a table or a column."""
    if isinstance(value, str):
        return "{{" in value or "{%" in value
    for as_lists in ("to_pylist", "to_dicts", "to_numpy", "tolist"):  # of Arrow, Polars, pandas and NumPy
        if hasattr(value, "shape") and hasattr(value, as_lists):
            return _holds_template(getattr(value, as_lists)())
    if isinstance(value, Mapping):
        return _holds_template([*value, *value.values()])
    return any(map(_holds_template, value)) if isinstance(value, list | tuple | Set) else isinstance(value, XComArg)


def check_while_parsing(caller: str, given: Mapping[str, Any], arguments: Mapping[str, Option], others: Any) -> None:
    """Refuse a misspelt name or choice, or a bad rule, while the DAG is parsed. A template has to wait for its task.

    :param others: the names that Airflow itself takes
    """
    refuse_unknown_names(caller, [name for name in given if not name.startswith("_")], [*arguments, *sorted(others)])
    refuse_address_in_pattern(given.get("owner_pattern"))
    for name, option in arguments.items():
        value = given.get(name)
        is_plain_text = isinstance(value, str) and re.fullmatch(r"[\w -]+", value)
        if (option.choices and is_plain_text) or (
            name in PARSED_EARLY and (is_plain_text or isinstance(value, int | float | timedelta))
        ):
            option.parse(value)
