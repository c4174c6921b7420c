"""Write the records of the version that follows another: those that stay, and then those that are added.

Written as a folder, a file that loses no record and keeps its columns stays as it is, and publication shares it with
the earlier version. So an append dataset grows by what is added. The check still recounts the whole folder.
"""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.options import Options
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.publishing.sharing import name_of_part
from contribution_bounding.publishing.versions import open_version
from contribution_bounding.tables.column_types import Declarations, plan_next_columns
from contribution_bounding.tables.kept import kept_rows, without_empty_columns
from contribution_bounding.tables.source import Part, Source
from contribution_bounding.tables.writing import write_file

# Every manifest lists all files of its version, and every run reads all manifests. So small files are merged in time.
FEWEST_MERGED = 32


class NextVersion:
    """The records of `base` without those that are `leaving`, followed by the `added` ones."""

    def __init__(
        self,
        dataset: Dataset,
        base: Manifest,
        leaving: pa.ChunkedArray,
        options: Options,
        added: Source | None = None,
        declarations: Declarations | None = None,
    ) -> None:
        self._root, self._files = dataset.root, base.files
        self._earlier = open_version(dataset, base)
        ids = read_record_ids(self._earlier, find_id_column(self._earlier, options.id_column))
        self._is_staying = positions_in(ids, leaving) < 0
        staying = kept_rows(self._earlier, self._is_staying)
        if base.types_inferred and len(leaving):
            staying = without_empty_columns(staying, (*options.columns, *dict(options.schema)))
        columns = plan_next_columns(
            staying.schema,
            added and added.schema,
            declarations or Declarations(),
            lambda work: map(work, added.batches() if added else ()),
        )
        self.column_changes = columns.changes
        self._added = [] if added is None else [columns.of_new.converted(added)]
        self._whole = Source("the next version", [columns.of_published.converted(staying), *self._added])

    def write_file(self, destination: Location) -> None:
        """Write all records anew, as one file."""
        write_file(destination, self._whole.schema, self._whole.batches(), self._whole.row_count)

    def write_folder(self, folder: Location) -> None:
        """Fill a new folder with the unchanged files of the earlier version, and with new files for the rest."""
        if not self._whole.row_count or not self._has_same_columns():
            self.write_file(folder / name_of_part(0))
            return
        ends = np.cumsum([0, *(file.rows for file in self._files)])
        groups = _group_files(self._files)
        for number, group in enumerate(groups):
            rows, file = slice(ends[group.start], ends[group.stop]), self._files[group.start]
            if not self._is_staying[rows].any():
                continue
            if len(group) == 1 and self._is_staying[rows].all():
                (self._root / file.path).copy_to(folder / name_of_part(number, same_as=file))
                continue
            chosen = np.zeros_like(self._is_staying)
            chosen[rows] = self._is_staying[rows]
            self._write_parts(folder / name_of_part(number), kept_rows(self._earlier, chosen).parts)
        if self._added:
            self._write_parts(folder / name_of_part(len(groups)), self._added)

    def _has_same_columns(self) -> bool:
        """Tell whether a file that is written now would have the very schema of the earlier files."""
        pq.write_table(self._whole.schema.empty_table(), empty := io.BytesIO())
        with (self._root / self._files[0].path).open() as stream:
            schemas = [pq.read_metadata(file).schema.to_arrow_schema() for file in (empty, stream)]
        return bool(self._whole.schema == self._earlier.schema and schemas[0] == schemas[1])

    def _write_parts(self, destination: Location, parts: Sequence[Part]) -> None:
        all_columns = Part(self._whole.name, self._whole.schema, 0, lambda _: [])
        records = Source(self._whole.name, [all_columns, *parts])
        write_file(destination, self._whole.schema, records.batches(), records.row_count)


def _group_files(files: Sequence[StoredFile]) -> list[range]:
    """Put each file in a group of its own, but the last ones in one group if they are many and none stands out.

    A merged file is large beside the days that follow it, so it is left alone until they are many times its size.
    """
    groups = [range(index, index + 1) for index in range(len(files))]
    for start in range(len(files) - FEWEST_MERGED + 1):
        if files[start].bytes * FEWEST_MERGED <= 2 * sum(file.bytes for file in files[start:]):
            return [*groups[:start], range(start, len(files))]
    return groups
