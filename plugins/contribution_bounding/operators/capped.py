"""The arguments that say who owns a record and what each user's capacity is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from contribution_bounding.compat import Context
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import Step
from contribution_bounding.operators.context import times_of
from contribution_bounding.operators.written import as_written
from contribution_bounding.options import PARSED_NAMES, Options, RecordedOptions
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.steps import Bounded, StepResult

if TYPE_CHECKING:
    from contribution_bounding.pipeline.check import CheckRequest
    from contribution_bounding.pipeline.target import Target


class Withheld:
    """User ids in a templated field, which Airflow would otherwise store and show."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def if_table(cls, value: Any) -> Any:
        return cls(value) if hasattr(value, "shape") or isinstance(value, Mapping | list | tuple) else value

    def __repr__(self) -> str:
        return "<withheld>"


class CappedStep(Step):
    template_fields: Sequence[str] = (
        *Step.template_fields,
        "capacity",
        "capacities",
        "capacities_sql",
        "conn_id",
        "parameters",
        "ownership",
        "owner_separator",
        "owner_pattern",
        "aliases",
        "aliases_sql",
        "on_suspect_ids",
        "exact_ids",
        "on_missing_owner",
        "group_column",
        "group_capacity",
    )
    template_ext: Sequence[str] = (".sql",)
    template_fields_renderers = {"capacities_sql": "sql", "aliases_sql": "sql"}  # noqa: RUF012

    def __init__(
        self,
        *,
        capacity: int | str | None = None,
        capacities: Any = None,
        capacities_sql: str | None = None,
        conn_id: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        ownership: Any = None,
        owner_separator: str | Sequence[str] | None = None,
        owner_pattern: str | None = None,
        aliases: Any = None,
        aliases_sql: str | None = None,
        on_suspect_ids: str | None = None,
        exact_ids: bool | str | None = None,
        on_missing_owner: str | None = None,
        missing_values: str | Sequence[str] | None = None,
        group_column: str | None = None,
        group_capacity: int | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.capacity = capacity
        self.capacities = Withheld.if_table(capacities)
        self.capacities_sql = capacities_sql
        self.conn_id = conn_id
        self.parameters = parameters
        self.ownership = ownership
        self.owner_separator = owner_separator
        self.owner_pattern = owner_pattern
        self.aliases = Withheld.if_table(aliases)
        self.aliases_sql = aliases_sql
        self.on_suspect_ids = on_suspect_ids
        self.exact_ids = exact_ids
        self.on_missing_owner = on_missing_owner
        self.missing_values = missing_values
        self.group_column = group_column
        self.group_capacity = group_capacity

    def options(self, inherited: RecordedOptions) -> Options:
        own = {name: value for name in PARSED_NAMES if not is_unset(value := getattr(self, name, None))}
        return Options.inherit(inherited, **own | {"aliases": self.user_table("aliases")})

    def ownership_place(self) -> Location | None:
        self._refuse_vanished("ownership")
        inherited = self.before.ownership_uri if self.before else None
        given = inherited if is_unset(self.ownership) else self.ownership
        return None if given is None else self.locate(given, "ownership")

    def target(self, context: Context, dataset: Any, mode: Any) -> Target | None:
        from contribution_bounding.pipeline.target import Target

        data_time = times_of(context).data_time(self.before.window if self.before else None)
        return None if is_unset(dataset) else Target(Dataset(self.locate(dataset, "dataset")), mode, data_time)

    def check_request(self, context: Context, extract: Any = None, **own: Any) -> CheckRequest:
        """The check of `source`, with what the task before used wherever this one is silent."""
        from contribution_bounding.pipeline.check import CheckRequest

        bounded = self.source_place()
        before = self.before or StepResult(uri=bounded.uri)
        if is_unset(extract):
            extract = before.extract_uri if isinstance(before, Bounded) else None
        return CheckRequest(
            bounded=bounded,
            options=self.options(before.options),
            before=before,
            capacities=self.user_table("capacities"),
            ownership=self.ownership_place(),
            extract=None if extract is None else self.locate(extract, "extract"),
            target=self.target(context, before.dataset, before.mode or "replace"),
            **own,
        )

    def user_table(self, name: str) -> Any:
        """Capacities or aliases. Every task fetches them afresh, so the check compares with the source itself."""

        self._refuse_vanished(name, f"{name}_sql")
        value, sql = getattr(self, name), getattr(self, f"{name}_sql")
        if not is_unset(sql) and not is_unset(value):
            raise BoundingError(f"Give either {name} or {name}_sql, and not both.")
        if query := self.query(f"{name}_sql", sql, self.conn_id, self.parameters):
            return query
        given = value.value if isinstance(value, Withheld) else value
        if isinstance(given, Mapping) and isinstance(given.get("summary"), Mapping):
            return self.locate(given, name)  # an upstream task's result
        if isinstance(value, Withheld) or isinstance(given, Mapping):
            return given
        # A template says "none" in so many words, since one that yields nothing is refused.
        return None if is_unset(given) or (name == "aliases" and given == "{}") else self.locate(given, name)

    def _refuse_vanished(self, *names: str) -> None:
        """An upstream task that returned nothing must not read as "nobody has opted out"."""
        for name in names:
            if is_unset(getattr(self, name)) and not is_unset(as_written(self, name)):
                raise BoundingError(f"{name} was given, but its template or upstream task yielded nothing.")
