"""Run one of the group's steps, which may be retried or cleared in any order.

- Once a run has published, each of its steps reports that version, and makes none for this run again.
- A step whose input is gone does the earlier steps again.
- A step that finds another run's version in the way bounds again.
- Publication reads the run's tables of users again, and bounds again if they have changed.
- After an approval, bounding again can only take records out, and nothing is extracted again.
- No staging outlasts the run.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.errors import PrunedError, TransientError
from contribution_bounding.operators import runs
from contribution_bounding.operators.inputs import read_options, read_user_table
from contribution_bounding.operators.step_call import Group, StepCall
from contribution_bounding.results.steps import Checked, Extracted, Published, StepResult, read_result

MOST_RACES = 4
FindEarlier = Callable[[StepCall], StepCall]  # gives the call of the step before


def run_in_group(call: StepCall, group: Group, find_earlier: FindEarlier) -> StepResult:
    """Return the step's result, or the version that its run has published."""
    from contribution_bounding.pipeline.publish import finish_if_published

    staging, mode = group.staging, group.settings["mode"]
    try:
        known_mode = mode if mode in ("replace", "append") else None  # `extract` refuses any other
        keep_versions = call.argument("keep_versions") if call.step == "publish" else None
        if published := finish_if_published(group.dataset, staging.run, known_mode, keep_versions):
            return call.with_engine(published)
        if not group.is_torn_down:  # afterwards a step does all itself
            disk_mark = runs.returned_by(call.context, group.settings["first"])
            staging.require_disk(disk_mark, is_extracted=call.before is not None)
        return _run_until_current(call, group, find_earlier)
    finally:
        if group.is_torn_down:
            staging.remove()


def _run_until_current(call: StepCall, group: Group, find_earlier: FindEarlier) -> StepResult:
    from contribution_bounding.pipeline.approval import UnapprovedChangeError

    approved_task = group.find_approved_task(call.task_id)
    approved = read_result(runs.returned_by(call.context, approved_task)) if approved_task else None
    is_stale = _have_tables_changed(call, group, find_earlier)
    for _ in range(MOST_RACES):
        try:
            result = _with_fresh_input(call, find_earlier, is_stale, approved).run()
        except (RaceLostError, PrunedError) as error:
            if approved and isinstance(error, RaceLostError) and error.step == "extracting":
                raise UnapprovedChangeError("Another run has added a version") from None
            call.log.info("Another run has added a version meanwhile, so the records are bounded again.")
            is_stale = True
        else:
            if call.step == "extract" and group.find_approved_task(group.settings["publisher"]):
                group.staging.keep_for_approval()
            if isinstance(result, Published) and isinstance(approved, Checked) and result.records < approved.records:
                call.warn(f"Approved records that newer rules have taken out: {approved.records - result.records:,}.")
            return result
    raise TransientError(f"Other runs added a version first, {MOST_RACES} times in a row. A retry bounds again.")


def _have_tables_changed(call: StepCall, group: Group, find_earlier: FindEarlier) -> bool:
    """Tell whether the tables of users differ now from those that the check before this step has read."""
    from contribution_bounding.pipeline.approval import have_tables_changed

    if not isinstance(call.before, Checked) or _is_gone(call, call.before):
        return False
    check = find_earlier(call)
    options, capacities = read_options(check), read_user_table(check, "capacities")
    return have_tables_changed(
        call.before, group.dataset, options, capacities, call.open_backend(), call.locate_source()
    )


def _with_fresh_input(
    call: StepCall, find_earlier: FindEarlier, is_overtaken: bool, approved: StepResult | None
) -> StepCall:
    """Return the call as it is, or with a new result of the step before if the old one is stale or gone."""
    from contribution_bounding.pipeline.approval import UnapprovedChangeError

    if call.step == "extract":
        return call
    is_stale, is_gone = is_overtaken, call.before is None or _is_gone(call, call.before)
    if call.step == "bound" and approved is not None:
        if is_gone or not call.locate(approved.uri).exists():
            raise UnapprovedChangeError("The run's staging is gone, and its source would be read again")
        return replace(call, approved=None if isinstance(approved, Extracted) else approved)
    if call.step == "bound":  # once another run has published, bounding needs a new extract only for an update
        is_stale = is_overtaken and call.argument("on_changed") == "update"
    if not (is_stale or is_gone):
        return call
    earlier = find_earlier(call)
    call.log.info("The step %s is done again, as its result is %s.", earlier.step, "stale" if is_stale else "gone")
    return replace(call, before=_with_fresh_input(earlier, find_earlier, is_overtaken, approved).run())


def _is_gone(call: StepCall, result: StepResult) -> bool:
    return not all(call.locate(uri).exists() for uri in result.files)
