"""One step within the chain of extract, bound, check and publish, whose tasks may be retried or cleared in any order.

- Once a run has published, each of its steps only reports that version.
- A step whose input is gone does the earlier steps again.
- A step that finds another run's version in the way bounds again.
- No staging outlasts the run.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.errors import PrunedError, TransientError
from contribution_bounding.core.storage import Location
from contribution_bounding.pipeline.publish import find_published
from contribution_bounding.pipeline.staging import Staging
from contribution_bounding.results.steps import StepResult

log = logging.getLogger(__name__)
RACES_RUN = 4


class Link(Protocol):
    """A step whose arguments are resolved."""

    @property
    def step(self) -> str: ...

    def previous(self) -> Link | None: ...

    def received(self) -> StepResult | None:
        """What the step before last returned."""

    def run_on(self, before: StepResult | None) -> StepResult: ...


@dataclass(frozen=True)
class Chain:
    staging: Staging
    dataset: Callable[[], Location]
    mode: Any
    locate: Callable[[str], Location]
    teardown_has_run: Callable[[], bool]
    disk_mark: str | None = None  # as the run's first task saw it

    def run(self, link: Link) -> StepResult:
        try:
            return find_published(Dataset(self.dataset()), self.staging.run, self.mode) or self._through_races(link)
        finally:
            # A task that is cleared on its own has no teardown to follow it.
            if self.teardown_has_run():
                self.staging.remove()

    def _through_races(self, link: Link) -> StepResult:
        if not self.teardown_has_run():  # afterwards a step does all that it needs itself, and tidies up
            self.staging.require_disk(self.disk_mark, is_extracted=link.received() is not None)
        for race in range(RACES_RUN):
            try:
                return self._with_input(link, is_overtaken=race > 0)
            except (RaceLostError, PrunedError):
                log.info("Another run has added a version meanwhile, so the records are bounded again.")
        raise TransientError(f"Other runs added a version first, {RACES_RUN} times in a row. A retry bounds again.")

    def _with_input(self, link: Link, is_overtaken: bool) -> StepResult:
        before = link.received()
        is_stale = is_overtaken and link.step in ("check", "publish")
        if (is_stale or not self._is_there(before)) and (previous := link.previous()):
            log.info("The step %s is done again, as its result is %s.", previous.step, "stale" if is_stale else "gone")
            before = self._with_input(previous, is_overtaken)
        return link.run_on(before)

    def _is_there(self, before: StepResult | None) -> bool:
        return before is not None and all(self.locate(uri).exists() for uri in before.files)
