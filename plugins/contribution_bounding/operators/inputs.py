"""From a task's rendered arguments to the options, capacities and owners that the pipeline takes."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from contribution_bounding.core.documents import Mode, StatedCeiling
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.arguments import Withheld
from contribution_bounding.operators.connections import dataset_at
from contribution_bounding.operators.runs import times_of
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options import PARSED_NAMES, Options
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.options.pattern_addresses import refuse_address_in_pattern
from contribution_bounding.results.steps import Bounded, Checked, StepResult

if TYPE_CHECKING:
    from contribution_bounding.pipeline.check import CheckRequest
    from contribution_bounding.pipeline.target import Target


def read_options(call: StepCall, inherited: Collection[str] = PARSED_NAMES) -> Options:
    """Return the task's own options. Where it is silent on one of `inherited`, that of the task before holds."""
    own = {name: call.rendered[name] for name in PARSED_NAMES if not is_unset(call.rendered.get(name))}
    refuse_address_in_pattern(own.get("owner_pattern"))
    tables = {name: read_user_table(call, name) for name in ("aliases", "exempt", "known_users")}
    own = {name: value for name, value in (own | tables).items() if value is not None}
    return Options.inherit(call.before.options if call.before else {}, inherited, **own)


def read_user_table(call: StepCall, name: str) -> Any:
    """Return a table of user ids. Every task fetches it afresh, so the check compares with its source."""
    _refuse_vanished(call, name, f"{name}_sql")
    value = call.argument(name)
    if value is not None and call.argument(f"{name}_sql"):
        raise BoundingError(f"Give either {name} or {name}_sql, and not both.")
    if query := call.open_query(f"{name}_sql"):
        return query
    given = value.value if isinstance(value, Withheld) else value
    if isinstance(given, Mapping) and isinstance(given.get("summary"), Mapping):
        return call.locate(given, name)  # an upstream task's result
    if isinstance(value, Withheld) or isinstance(given, Mapping) or given is False:
        return given
    # A template says "no aliases" as {}, since one that yields nothing is refused.
    if given is None or (name == "aliases" and given == "{}"):
        return None
    file = call.locate(given, name)
    if isinstance(given, str) and not re.search(r"[/*?\[]", given) and not file.exists():  # it may well be an id
        raise BoundingError(f"{name} names no file that exists. Give the path or URI of a file, and never an id.")
    return file


def locate_ownership(call: StepCall) -> Location | None:
    """Find the link table that was given to this task, or else to the task before."""
    _refuse_vanished(call, "ownership")
    given = call.argument("ownership")
    if given is None and call.before:
        given = call.before.ownership_uri
    return None if given is None else call.locate(given, "ownership")


def read_ceiling(call: StepCall) -> StatedCeiling | None:
    """Return the `max_epsilon` that the task was given, with its delta."""
    _refuse_vanished(call, "max_epsilon")
    epsilon, delta = call.argument("max_epsilon"), call.argument("max_delta")
    if epsilon is None and delta is not None:
        raise BoundingError("max_delta is the delta of max_epsilon. Give both, or neither.")
    return None if epsilon is None else StatedCeiling(epsilon, delta)


def locate_registry(call: StepCall) -> Location | None:
    """Find the registry that the task was given."""
    _refuse_vanished(call, "registry")
    given = call.argument("registry")
    return None if given is None else dataset_at(call.locate(given, "registry")).root


def find_target(
    call: StepCall,
    dataset: Any,
    mode: Mode,
    ceiling: StatedCeiling | None = None,
    retain_for: int | None = None,
    registry: Location | None = None,
) -> Target:
    """Return the dataset that the records are meant for, if one is named."""
    from contribution_bounding.pipeline.target import NO_TARGET, Target, note_position

    if dataset is None:
        return NO_TARGET
    data_time = times_of(call.context).data_time(call.before.window if call.before else None)
    stored = dataset_at(call.locate(dataset, "dataset"))
    before = call.before
    is_same_dataset = before is not None and (call.group is not None or before.dataset == stored.root.uri)
    noted = before.log_position if before and is_same_dataset else None
    return Target(stored, mode, data_time, noted or note_position(stored), ceiling, retain_for, registry)


def build_check_request(call: StepCall, extract: Any = None, **more: Any) -> CheckRequest:
    """Describe the check of the task's source, with what the task before used wherever this one is silent."""
    from contribution_bounding.pipeline.check import CheckRequest

    bounded = call.locate_source()
    before = call.before or StepResult(uri=bounded.uri)
    if extract is None and isinstance(before, Bounded | Checked):
        extract = before.extract_uri
    extract = None if extract is None else call.locate(extract, "extract")
    if call.group:  # staging is gone before anybody reads of a fault in it
        bounded, extract = bounded.called("the bounded records"), extract and extract.called("the extract")
    return CheckRequest(
        bounded=bounded,
        options=read_options(call),
        before=before,
        capacities=read_user_table(call, "capacities"),
        ownership=locate_ownership(call),
        extract=extract,
        target=find_target(call, before.dataset, before.mode or "replace"),
        **more,
    )


def _refuse_vanished(call: StepCall, *names: str) -> None:
    """Refuse an argument that rendered to nothing, which must not read as "nobody has opted out"."""
    for name in names:
        if is_unset(call.rendered[name]) and not is_unset(call.as_written(name)):
            raise BoundingError(
                f"{name} was given, but its template or upstream task yielded nothing. "
                "Mend that, or leave the argument out."
            )
