"""What the page of a dataset shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from contribution_bounding.report import charts
from contribution_bounding.results.commands import ListedVersion, Spending
from contribution_bounding.results.summary import Summary

VERSIONS_SHOWN = 60


@dataclass(frozen=True)
class DatasetView:
    """A dataset's versions, with the summary of each that a bounding run made. Or else why it cannot be read."""

    name: str
    versions: Sequence[ListedVersion] = ()
    summaries: Mapping[int, Summary] = field(default_factory=dict)
    problem: str | None = None
    registry: Spending | None = None  # if it is one. Its members follow it on the page
    members_not_listed: Sequence[str] = ()

    @property
    def latest(self) -> ListedVersion:
        """The version that trainers open."""
        return next(row for row in self.versions if row.latest)

    @property
    def last_summary(self) -> Summary | None:
        """The summary of the last bounding run, up to the latest version."""
        return self.summaries.get(
            max((number for number in self.summaries if number <= self.latest.version), default=0)
        )

    @property
    def closed(self) -> list[ListedVersion]:
        """The versions that a rule has closed, whether or not they are deleted."""
        return [row for row in self.versions if row.closed_because]

    @property
    def recent(self) -> Sequence[ListedVersion]:
        """The versions that are listed and charted."""
        return self.versions[-VERSIONS_SHOWN:]

    @property
    def charts(self) -> list[charts.Chart]:
        """The charts over time that have more than one bar."""
        bounded = {row.version: self.summaries[row.version] for row in self.recent if row.version in self.summaries}
        drawn = [
            charts.by_version(
                "Records in each version",
                {row.version: row.records for row in self.recent},
                "Closed and deleted ones too.",
            ),
            charts.by_version(
                "Share kept",
                {version: summary.share_kept or 0 for version, summary in bounded.items()},
                "Of the records that each run read.",
                share=True,
            ),
            charts.by_version(
                "Users who are full",
                {version: summary.users_full for version, summary in bounded.items()},
                "Among the users that each run read.",
            ),
        ]
        return [chart for chart in drawn if len(chart.bars) > 1]
