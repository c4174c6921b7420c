"""The options that the function, the command and the operators share.

To add one, declare it in one of the groups below, and give its parsed type in `Options`. Its keyword argument, its
flag, its template field, its validation and its place in XCom and manifests all follow from that.
"""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Annotated, Any, Generic, Literal, NamedTuple, Self, TypedDict, TypeVar

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.core.documents import USES_KNOWN_USERS
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.declaring import Option, declared_in
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.options.parsing import (
    INT64_MAX,
    is_unset,
    parse_encoding,
    parse_ids,
    parse_names,
    parse_schema,
    parse_separators,
    parse_switch,
    parse_table_or_false,
    parse_text,
    parse_texts,
    parse_whole_number,
)

Order = Literal["random", "weight", "preference", "fewest_owners", "least_contested", "optimal"]
WeightBy = Literal["owners"]
MissingOwnerPolicy = Literal["drop", "error", "keep"]
SuspectIdPolicy = Literal["warn", "error"]
DuplicatePolicy = Literal["error", "first"]
Engine = Literal["local", "spark"]
# What else may stand for a value: nothing in the function, and a template or a task's result in an operator.
Deferred = TypeVar("Deferred")
RecordedOptions = dict[str, Any]  # as XCom and manifests hold them: see `Options.record`

DEFAULT_OWNER_COLUMN = "owners"
NO_BUDGET_IN_APPEND = "within_budget is for mode 'replace'. An append version would have to withdraw records for good."
NO_FIRST_ROW_IN_SQL = (
    'on_duplicate="first" is for files. The rows of a query have no order, so let it choose one for each id.'
)
NO_FIRST_ROW_ON_SPARK = 'on_duplicate="first" needs the local engine, since Spark keeps no order of rows.'
CAPACITY = Option("the most records that one user may own", partial(parse_whole_number, minimum=0), metavar="B")


class TableOptions(TypedDict, Generic[Deferred], total=False):
    """How a file is read as a table of records."""

    id_column: Annotated[
        str | Deferred | None,
        Option(
            "unique record ids, also at a path such as _id.$oid, and never a hash of contents; without the default "
            "column, row positions serve",
            parse_text,
            DEFAULT_ID_COLUMN,
            "COLUMN",
        ),
    ]
    owner_columns: Annotated[
        str | Sequence[str] | Deferred | None,
        Option(
            "one or several; each holds an id, a list or separated text, and may be a path such as authors[].id",
            parse_texts,
            DEFAULT_OWNER_COLUMN,
            "COLUMN",
            repeated_flag="--owner-column",
        ),
    ]
    encoding: Annotated[
        str | Deferred | None,
        Option("of text files that are not Unicode, such as cp1251", parse_encoding, metavar="NAME"),
    ]
    records_path: Annotated[
        str | Deferred | None,
        Option(
            "where the records lie in a JSON document, such as value or chats[].messages", parse_text, metavar="PATH"
        ),
    ]
    column_names: Annotated[
        str | Sequence[str] | Deferred | None,
        Option(
            "the columns of delimited files that have no header, as in id,owners,text", parse_names, metavar="NAMES"
        ),
    ]
    schema: Annotated[
        Any,
        Option("the types of a text source, as in label:int64,text:string", parse_schema, metavar="TYPES"),
    ]


class OwnerOptions(TypedDict, Generic[Deferred], total=False):
    """Who owns a record, and how many records each user may own."""

    capacities: Annotated[
        Any,
        Option("overrides per user, with the columns user_id and capacity; 0 opts out", metavar="FILE", holds_ids=True),
    ]
    ownership: Annotated[
        Any,
        Option("in place of owner columns, a link table of record id, owner and optional rank", metavar="FILE"),
    ]
    owner_separator: Annotated[
        str | Sequence[str] | Deferred | None,
        Option(
            "what parts the owners in a text cell: one text or several",
            parse_separators,
            repeated_flag="--owner-separator",
        ),
    ]
    owner_pattern: Annotated[
        str | Deferred | None,
        Option(
            "in place of separators, a regular expression (RE2) of which each match in a cell is an owner",
            parse_text,
            metavar="REGEX",
        ),
    ]
    aliases: Annotated[
        Any,
        Option("other ids of the same user, with the columns alias and user_id", metavar="FILE", holds_ids=True),
    ]
    exempt: Annotated[
        Any,
        Option("owners who get no cap and no guarantee, in the column user_id", metavar="FILE", holds_ids=True),
    ]
    known_users: Annotated[
        Any,
        Option(
            "everybody who may own a record, in the column user_id; any other owner counts as a missing one",
            parse_table_or_false,
            metavar="FILE",
            holds_ids=True,
        ),
    ]
    on_suspect_ids: Annotated[
        SuspectIdPolicy | Deferred | None,
        Option("what to do where an id may not be one person", default="warn"),
    ]
    exact_ids: Annotated[
        bool | Deferred | None,
        Option("do not trim, normalise or fold the case of user ids", parse_switch, False),
    ]
    on_missing_owner: Annotated[
        MissingOwnerPolicy | Deferred | None,
        Option("what to do with a record that has an unknown owner", default="drop"),
    ]
    missing_values: Annotated[
        str | Sequence[str] | None,
        Option(
            "placeholders that stand for an unknown owner",
            parse_ids,
            (),
            repeated_flag="--missing-value",
            holds_ids=True,
            is_templated=False,
        ),
    ]


class GroupCapOptions(TypedDict, Generic[Deferred], total=False):
    """A second cap, within each group of records."""

    group_column: Annotated[
        str | Deferred | None,
        Option("such as a month or a venue; never computed from contents", parse_text, metavar="COLUMN"),
    ]
    group_capacity: Annotated[
        int | Deferred | None,
        Option("the most records of one user in one group", parse_whole_number, metavar="N"),
    ]


class OrderOptions(TypedDict, Generic[Deferred], total=False):
    """Which records are preferred."""

    order: Annotated[
        Order | Deferred | None,
        Option("which records users prefer; optimal keeps the most", default="random"),
    ]
    weight_column: Annotated[
        str | Deferred | None,
        Option("for the orders optimal and weight; never computed from contents", parse_text, metavar="COLUMN"),
    ]
    weight_by: Annotated[
        WeightBy | Deferred | None,
        Option("in place of a weight column: a record weighs as much as it has owners"),
    ]
    max_rounds: Annotated[
        int | Deferred | None,
        Option("stop after this many rounds", parse_whole_number, metavar="R"),
    ]
    seed: Annotated[
        int | Deferred | None,
        Option("fixes the random order and all ties", partial(parse_whole_number, minimum=-INT64_MAX - 1), 0, "N"),
    ]
    on_duplicate: Annotated[
        DuplicatePolicy | Deferred | None,
        Option("first takes the first of rows that agree in id, owners, time, weight and group", default="error"),
    ]


OPTIONS = {"capacity": replace(CAPACITY, name="capacity")}
OPTIONS |= declared_in(TableOptions, OwnerOptions, GroupCapOptions, OrderOptions)


class IdRules(NamedTuple):
    """How user ids are turned into the keys by which users are known."""

    is_exact: bool
    joins_binary_forms: bool = False  # a fact of some old datasets: see `matching.join_binary_forms`


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options after `parse` has validated them. The tables `capacities` and `ownership` travel beside them."""

    capacity: int
    id_column: str
    owner_columns: tuple[str, ...]
    encoding: str | None
    records_path: str | None
    column_names: tuple[str, ...] | None
    schema: tuple[tuple[str, str], ...]
    owner_separator: str | tuple[str, ...] | None
    owner_pattern: str | None
    aliases: Any = field(repr=False)  # as given, until `ownership.opening.load_id_tables` reads them
    exempt: Any = field(repr=False)  # likewise
    known_users: Any = field(repr=False)  # likewise, or False for a run that ends their use on purpose
    on_suspect_ids: SuspectIdPolicy
    exact_ids: bool
    on_missing_owner: MissingOwnerPolicy
    missing_values: tuple[str, ...] = field(repr=False)
    group_column: str | None
    group_capacity: int | None
    order: Order
    weight_column: str | None
    weight_by: WeightBy | None
    max_rounds: int | None
    seed: int
    on_duplicate: DuplicatePolicy
    time_column: str | None = None  # only the operators take it, and hand it on in their results
    joins_binary_forms: bool = False  # no option, but a fact of the dataset: see `IdRules`
    weighs_busiest: bool = False  # the local engine also finds what the busiest owners hold back, for the report
    is_own_output: bool = False  # then a field is absent if no kept record has it, and not because it is misspelt

    @classmethod
    def parse(cls, **given: Any) -> Self:
        """Validate options, given as values or as the text that a template renders them as."""
        if is_unset(given.get("capacity")):
            raise BoundingError(f"capacity is required: {CAPACITY.help}.")
        values = {name: OPTIONS[name].parse(given.get(name)) for name in (*PARSED_NAMES, *given)}
        values["schema"] = values["schema"] or ()
        options = cls(**values)
        options._refuse_contradictions()
        return options

    @classmethod
    def inherit(cls, recorded: Mapping[str, Any], only: Collection[str] = OPTIONS.keys(), /, **given: Any) -> Self:
        """Take up the options in `only` that an earlier step or run recorded, except those that are given."""
        inherited = {name: recorded.get(name) for name in PARSED_NAMES if name in only}
        if "known_users" in only and recorded.get(USES_KNOWN_USERS) is False:
            inherited["known_users"] = False
        return cls.parse(**inherited | given)

    def record(self, only: Collection[str] = OPTIONS.keys()) -> RecordedOptions:
        """Return the options as JSON, with a digest in place of user ids, and null for those that are not in `only`."""
        recorded = {}
        for name in PARSED_NAMES:
            key = USES_KNOWN_USERS if name == "known_users" else f"{name}_sha256" if OPTIONS[name].holds_ids else name
            recorded[key] = json.loads(json.dumps(getattr(self, key))) if name in only else None
        return recorded

    def without_order(self) -> Self:
        """Return the options for a step that selects nothing: it needs no rank or weight, and overlooks no row."""
        return replace(self, order="random", weight_column=None, weight_by=None, max_rounds=None, on_duplicate="error")

    def for_own_output(self) -> Self:
        """Return the options for records that we wrote, which have a header and lie in no JSON document."""
        return replace(self, records_path=None, column_names=None, is_own_output=True)

    def with_reading(self, reading: OwnerReading) -> Self:
        """Return the options with this way of reading owners in place of their own."""
        return replace(self, **reading.as_options())

    @property
    def reading(self) -> OwnerReading:
        """How owners are read."""
        return OwnerReading.of(vars(self))

    @property
    def separators(self) -> tuple[str, ...]:
        """The owner separators, longest first. A shell passes `\\t` as two characters, so that stands for a tab too."""
        given = self.reading.separators
        meant = (mark.replace("\\t", "\t").replace("\\n", "\n").replace("\\r", "\r") for mark in given)
        return tuple(sorted({*given, *meant}, key=lambda mark: (-len(mark), mark)))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names by which a text file's header row is recognised."""
        return (self.id_column, *self.owner_columns)

    @property
    def id_rules(self) -> IdRules:
        """How user ids are matched."""
        return IdRules(self.exact_ids, self.joins_binary_forms)

    @property
    def is_weighted(self) -> bool:
        """Whether records have weights, from a column or from their number of owners."""
        return bool(self.weight_column or self.weight_by)

    @property
    def missing_values_sha256(self) -> str | None:
        """The digest of the placeholders, which may be real addresses."""
        digest = hashlib.sha256(json.dumps(sorted(self.missing_values)).encode()).hexdigest()
        return digest if self.missing_values else None

    @property
    def aliases_sha256(self) -> str | None:
        """The digest of the aliases, once they have been read."""
        return getattr(self.aliases, "sha256", None)

    @property
    def exempt_sha256(self) -> str | None:
        """The digest of the exempt owners, once they have been read."""
        return getattr(self.exempt, "sha256", None)

    @property
    def uses_known_users(self) -> bool | None:
        """Whether there is a list of known users. None if the run says nothing of it."""
        return None if self.known_users is None else self.known_users is not False

    def _refuse_contradictions(self) -> None:
        if self.uses_known_users and self.on_missing_owner == "keep":
            raise BoundingError(
                "on_missing_owner='keep' would publish the records of owners who are not in known_users, without a "
                "cap. Use 'drop' or 'error'."
            )
        if self.order == "weight" and not self.is_weighted:
            raise BoundingError("order 'weight' needs weight_column or weight_by.")
        if self.weight_column and self.weight_by:
            raise BoundingError("Give either weight_column or weight_by, and not both.")
        if self.is_weighted and self.order not in ("weight", "optimal"):
            name = "weight_column" if self.weight_column else "weight_by"
            raise BoundingError(f"{name} is only used by the orders 'weight' and 'optimal': set one, or drop it.")
        if (self.group_column is None) != (self.group_capacity is None):
            raise BoundingError("group_column and group_capacity go together: give both, or neither.")
        if not self.owner_columns:
            raise BoundingError("owner_columns must name at least one column.")
        if self.owner_pattern and self.owner_separator:
            raise BoundingError("Give either owner_pattern or owner_separator, and not both.")


PARSED_NAMES = tuple(item.name for item in fields(Options) if item.name in OPTIONS)
TABLE_NAMES = frozenset(declared_in(TableOptions))
NAMES_BESIDE_ORDER = frozenset(OPTIONS.keys() - declared_in(OrderOptions).keys())


def name_and_flag(name: str) -> str:
    """Name an option in advice, for users of the function and of the command alike."""
    return f"{name} ({OPTIONS[name].flag})"
