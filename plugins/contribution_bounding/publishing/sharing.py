"""Let a version share the files that it has in common with the version before it.

On a disk they are hard links, and on an object store copies that the server makes. Either way each version's folder is
whole by itself, so deleting one never harms another.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, StoredFile
from contribution_bounding.core.storage import Fingerprint, Location

Copier = Callable[[Sequence[Location], Sequence[Location]], list[Fingerprint]]


def name_of_part(number: int, same_as: StoredFile | None = None) -> str:
    """Name a file of records that await publication. One that is the same as a published file has its checksum."""
    return f"part-{number:05d}{f'-{same_as.sha256}' if same_as else ''}.parquet"


def share_or_copy(dataset: Dataset, earlier: Manifest, copy: Copier) -> Copier:
    """Return a copier that shares a file of `earlier` where a source is named as the same, and copies the others.

    The name is only a hint. The shared file is hashed, and publication compares that with what was checked.
    """
    stored = {file.sha256: dataset.root / file.path for file in earlier.files}

    def copy_the_new(sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
        found: dict[int, Fingerprint] = {}
        for index, (source, target) in enumerate(zip(sources, targets, strict=True)):
            if same := stored.get(source.name.removesuffix(".parquet").rpartition("-")[2]):
                with suppress(OSError):  # it was pruned meanwhile, or has as many links as the disk allows
                    same.share_with(target)
                    found[index] = target.fingerprint()
        if new := [index for index in range(len(sources)) if index not in found]:
            copied = copy([sources[index] for index in new], [targets[index] for index in new])
            found.update(zip(new, copied, strict=True))
        return [found[index] for index in range(len(sources))]

    return copy_the_new
