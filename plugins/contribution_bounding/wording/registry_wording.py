"""The answers to requests about a registry, as lines for a terminal or a task log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from contribution_bounding.results.commands import Person, RunOnPerson
from contribution_bounding.wording.dataset_wording import indent, record_lines
from contribution_bounding.wording.run_wording import count

UNFINISHED = (
    "The withdrawal is recorded, but these members are not finished, and open no version that holds those people: {} "
    "Mend that, and repeat the withdrawal. If a member was deleted for good, say so with `contribution-bounding prune "
    "REGISTRY --gone MEMBER --yes`."
)


def person_lines(people: Sequence[Person]) -> Iterator[str]:
    """Give each person's own epsilon, the runs that have charged them, and their records in each member."""
    for person in people:
        withdrawn = ", who is withdrawn from the registry" if person.opted_out else ""
        of_total = "" if person.total_epsilon is None else f" of {person.total_epsilon:g}"
        spent = "no finite epsilon" if person.epsilon is None else f"epsilon {person.epsilon:g}{of_total}"
        runs = count(len(person.runs), "run")
        yield f"The person in row {person.row}{withdrawn}: {spent} at delta {person.delta:g}, in {runs}."
        yield from indent(map(_describe_run, person.runs))
        if person.runs_not_charged:
            numbers = ", ".join(map(str, person.runs_not_charged))
            yield f"  warning: Not charged, as only another snapshot names them on those records: runs {numbers}."
        for member in person.members:
            opted_out = " They have opted out of it." if member.opted_out and not person.opted_out else ""
            yield f"  {member.dataset}: {count(len(member.records), 'record')} ever published.{opted_out}"
            yield from indent(record_lines(member))
    yield from (f"Not covered: {sentence}" for sentence in people[0].not_covered)
    for problem in people[0].members_not_reached:
        yield f"warning: A member's records are not listed, though its runs are counted. {problem}"


def _describe_run(run: RunOnPerson) -> str:
    name = "" if run.name is None else f' "{run.name}"'
    kind = "training" if run.kind == "training" else f"a {run.kind}"
    share = "they were exempt" if run.records is None else f"charged for {count(run.records, 'record')}"
    return f"Run {run.run}{name}: {kind} on version {run.version} of {run.dataset}; {share}."


def readmission_lines(people: int, aliases: int, problems: Sequence[str]) -> list[str]:
    """Say what `readmit` has undone in a registry."""
    return [
        f"Withdrawals from the registry that were lifted: {people:,}. Aliases that were ended: {aliases:,}.",
        "What was spent stays spent, and each member keeps its own opt-outs.",
        *(f"warning: A member takes this up with its next run. {problem}" for problem in problems),
    ]
