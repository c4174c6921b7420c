"""User ids that may not be one person each. These are counts and places, and never an id."""

from __future__ import annotations

from msgspec import Struct

# What is doubtful, and what settles it. The gravest come first.
KINDS = {
    "opt_out": ("nearly match an opt-out, which missed them", "Add them to aliases, or to the capacities."),
    "spelling": ("may be other spellings of one user", "Merge them with aliases."),
    "several": ("may hold several users, or one with something stuck to it", "Set owner_separator or owner_pattern."),
    "fragment": ("look cut off or garbled", "Look at owner_separator, owner_pattern and encoding."),
    "placeholder": ("look like placeholders for an unknown owner", "List them in missing_values."),
    "name": ("are names among addresses, so their users may have an address too", "Map them with aliases."),
    "unexamined": ("are too many for a second look on Spark", "Run `inspect` on a part of the data."),
}
HOW_TO_SETTLE = "`contribution-bounding inspect --show-ids` lists them. Give one that is right as an alias of itself."


class Suspects(Struct, frozen=True):
    kind: str
    count: int
    place: str  # of the first
    advice: str

    def __str__(self) -> str:
        return f"User ids that {KINDS[self.kind][0]}: {self.count:,}. The first is in {self.place}. {self.advice}"
