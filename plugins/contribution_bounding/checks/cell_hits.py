"""Where in its cell a hit of the raw search lies: among the owners, or in the contents beside their path."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.checks.raw_search import Hit, RawSearch, find_texts, normalise
from contribution_bounding.ownership.paths import ColumnPath, Walk
from contribution_bounding.ownership.printed import parse_printed

AMONG_OWNERS = "owners"
WHOLE_VALUE = "value"  # beside the path, such as a field `mail` beside `id`: most likely an owner who is not read
WITHIN_TEXT = "text"  # beside the path, such as a mention in a comment


def place_hits(search: RawSearch, batch: pa.RecordBatch, paths: Sequence[ColumnPath], name: str) -> list[Hit]:
    """Search all columns of a batch of the table `name`, and tell for each hit its `part_of_cell`."""
    hits: set[Hit] = set()
    for column, cells in zip(batch.schema.names, batch.columns, strict=True):
        found, own_paths = search.find_hits([cells]), [path for path in paths if path.column == column]
        if any(not path.inner for path in own_paths):
            hits.update(hit._replace(part_of_cell=AMONG_OWNERS) for hit in found)
        elif found:
            hits.update(_place_in_objects(search, found, cells, own_paths, name))
    return sorted(hits)


def _place_in_objects(
    search: RawSearch, hits: Sequence[Hit], cells: pa.Array, paths: Sequence[ColumnPath], name: str
) -> Iterator[Hit]:
    rows = np.unique([hit.row for hit in hits])
    cells = cells.take(rows)
    on_path = {
        (int(rows[at.rows[hit.row]]), hit.needle)
        for path in paths
        for at in Walk(path, lambda row: name, may_be_absent=True).find_values(cells)
        for hit in search.find_hits([at.values])
    }
    values = {
        (int(row), normalise(value))
        for text_rows, texts in find_texts(rows, cells)
        for row, text in zip(text_rows, texts.to_pylist(), strict=True)
        for value in _list_values(text)
    }
    for hit in hits:
        if (hit.row, hit.needle) in on_path:
            yield hit._replace(part_of_cell=AMONG_OWNERS)
        else:
            is_whole = (hit.row, search.needles[hit.needle].text + hit.surrounding) in values
            yield hit._replace(part_of_cell=WHOLE_VALUE if is_whole else WITHIN_TEXT)


def _list_values(text: str | None) -> Iterator[str]:
    """Yield a text, and each text within it if it is a printed list or object, however deeply that is nested."""
    pending: list[Any] = [text]
    while pending:
        if isinstance(value := pending.pop(), dict):
            pending += [*value, *value.values()]
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, str):
            yield value
            with suppress(ValueError):
                if isinstance(parsed := parse_printed(value, dict), list | dict):
                    pending.append(parsed)
