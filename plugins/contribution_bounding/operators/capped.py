"""The arguments that say who owns a record and what each user's capacity is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import Step
from contribution_bounding.operators.paths import as_written
from contribution_bounding.options import OPTION_NAMES, Options, is_unset

if TYPE_CHECKING:
    from contribution_bounding.data.storage import Location


class Withheld:
    """User ids in a templated field, which Airflow would otherwise store and show."""

    def __init__(self, value: Any) -> None:
        self.value = value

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
        "exact_ids",
        "on_missing_owner",
    )
    template_ext: Sequence[str] = (".sql",)
    template_fields_renderers = {"capacities_sql": "sql"}  # noqa: RUF012

    def __init__(
        self,
        *,
        capacity: int | str | None = None,
        capacities: Any = None,
        capacities_sql: str | None = None,
        conn_id: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        ownership: Any = None,
        owner_separator: str | None = None,
        exact_ids: bool | str | None = None,
        on_missing_owner: str | None = None,
        missing_values: str | Sequence[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.capacity = capacity
        names_users = hasattr(capacities, "shape") or isinstance(capacities, Mapping | list | tuple)
        self.capacities = Withheld(capacities) if names_users else capacities
        self.capacities_sql = capacities_sql
        self.conn_id = conn_id
        self.parameters = parameters
        self.ownership = ownership
        self.owner_separator = owner_separator
        self.exact_ids = exact_ids
        self.on_missing_owner = on_missing_owner
        self.missing_values = missing_values

    def options(self, inherit: Sequence[str] = OPTION_NAMES) -> Options:
        """Own arguments, and for the rest of `inherit` what the task before used."""
        before = {name: value for name, value in self.upstream.get("options", {}).items() if name in inherit}
        own = {name: value for name in OPTION_NAMES if not is_unset(value := getattr(self, name, None))}
        return Options.parse(**(before | own))

    def ownership_place(self) -> Location | None:
        self._refuse_vanished("ownership")
        given = self.upstream.get("ownership_uri") if is_unset(self.ownership) else self.ownership
        return None if given is None else self.locate(given, "ownership")

    def capacities_source(self) -> Any:
        """Fetched afresh by every task, so that the check compares with the source and not with a copy."""
        from contribution_bounding.operators.connections import open_database

        self._refuse_vanished("capacities", "capacities_sql")
        if self.capacities_sql and not is_unset(self.capacities_sql):
            if not is_unset(self.capacities):
                raise BoundingError("Give either capacities or capacities_sql, and not both.")
            return open_database(self.conn_id).source("capacities_sql", self.capacities_sql, self.parameters or {})
        given = self.capacities.value if isinstance(self.capacities, Withheld) else self.capacities
        if isinstance(given, Mapping) and isinstance(given.get("summary"), Mapping):
            return self.locate(given, "capacities")  # an upstream task's result
        if isinstance(self.capacities, Withheld) or isinstance(given, Mapping):
            return given
        return None if is_unset(given) else self.locate(given, "capacities")

    def _refuse_vanished(self, *names: str) -> None:
        """An upstream task that returned nothing must not read as "nobody has opted out"."""
        for name in names:
            if is_unset(getattr(self, name)) and not is_unset(as_written(self, name)):
                raise BoundingError(f"{name} was given, but its template or upstream task yielded nothing.")
