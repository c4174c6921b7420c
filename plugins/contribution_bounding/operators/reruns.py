"""Run one of the group's steps, which may be retried or cleared in any order.

- Once a run has published, each of its steps reports that version, and makes none for this run again.
- A step whose input is gone does the earlier steps again.
- A step that finds another run's version in the way bounds again.
- No staging outlasts the run.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.errors import PrunedError, TransientError
from contribution_bounding.operators import runs
from contribution_bounding.operators.step_call import Group, StepCall
from contribution_bounding.results.steps import StepResult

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
        for race in range(MOST_RACES):
            try:
                return _with_fresh_input(call, find_earlier, is_overtaken=race > 0).run()
            except (RaceLostError, PrunedError):
                call.log.info("Another run has added a version meanwhile, so the records are bounded again.")
        raise TransientError(f"Other runs added a version first, {MOST_RACES} times in a row. A retry bounds again.")
    finally:
        if group.is_torn_down:
            staging.remove()


def _with_fresh_input(call: StepCall, find_earlier: FindEarlier, is_overtaken: bool) -> StepCall:
    """Return the call as it is, or with a new result of the step before if the old one is stale or gone."""
    if call.step == "extract":
        return call
    # Once another run has published, bounding needs a new extract only for an update.
    is_stale = is_overtaken and (call.step != "bound" or call.argument("on_changed") == "update")
    is_gone = call.before is None or not all(call.locate(uri).exists() for uri in call.before.files)
    if not (is_stale or is_gone):
        return call
    earlier = find_earlier(call)
    call.log.info("The step %s is done again, as its result is %s.", earlier.step, "stale" if is_stale else "gone")
    return replace(call, before=_with_fresh_input(earlier, find_earlier, is_overtaken).run())
