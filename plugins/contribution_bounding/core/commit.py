"""How a version comes to exist.

- Files are copied to a folder that no other attempt uses, and the manifest is created last and exclusively.
  So after a kill at any point a version is whole or absent.
- A run commits at most once: every attempt looks for the run's version again before it takes a number.
- The requirements hold when the manifest lands, because it takes the number after the last one that they saw.
  So an append version takes the number after the one it was computed from, or none.
- An attempt copies for one number. Once that is taken its folder is dead, which `prune` relies on.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .dataset import FENCES, Dataset
from .documents import Manifest, Publisher
from .errors import InputError
from .stores import require_exclusive_create


class RaceLostError(InputError):
    """The dataset has changed since the records were bounded, so they must be bounded again."""

    def __init__(self, dataset: Dataset, step: str = "bounding") -> None:
        super().__init__(
            f"Another run added a version or a rule to {dataset.root} while this one was under way, so "
            f"this one publishes nothing. To rerun, clear the {step} task together with its downstream tasks."
        )
        self.step = step


@dataclass(frozen=True)
class HasMode:
    """Requires that the dataset is new, or was published in this mode."""

    mode: str | None

    def require(self, dataset: Dataset, manifests: Sequence[Manifest]) -> None:
        """Refuse if it does not hold."""
        if manifests and manifests[0].mode != self.mode:
            raise InputError(
                f"{dataset.root} was published in mode '{manifests[0].mode}', and a dataset cannot switch to "
                f"'{self.mode}'. Publish to a new destination."
            )


@dataclass(frozen=True)
class BuildsOn:
    """Requires that the last version is still the one in this folder, or with None that there is still none."""

    path: str | None

    def require(self, dataset: Dataset, manifests: Sequence[Manifest]) -> None:
        """Refuse if it does not hold."""
        if self.path != (manifests[-1].path if manifests else None):
            raise RaceLostError(dataset)


def commit_version(
    dataset: Dataset,
    publisher: Publisher,
    requirements: Sequence[HasMode | BuildsOn],
    write_files: Callable[[int, str], Manifest],
) -> Manifest:
    """Return the publisher's version, whether this attempt commits it or an earlier one has.

    :param write_files: given the version's number and its folders' name, fills those and returns the manifest
    """
    while True:
        manifests = dataset.manifests()
        if committed := committed_by(manifests, publisher):
            tidy_after_commit(dataset, committed)
            return committed
        for requirement in requirements:
            requirement.require(dataset, manifests)
        require_exclusive_create(dataset.root)
        number = manifests[-1].version + 1 if manifests else 1
        folder_name = f"{publisher.key}-{secrets.token_hex(4)}-for-{number}"
        try:
            if dataset.commit(write_files(number, folder_name)):
                continue  # the next pass finds this manifest, and returns it
        except InputError:  # this attempt certainly has no manifest; after any other error it may, and its files stay
            _remove_attempts(dataset, folder_name.__eq__)
            raise
        except FileNotFoundError:  # another attempt may have committed, and this one's files were removed
            if len(dataset.manifests()) == len(manifests):
                raise
        # A write that was retried may have lost against itself.
        if all(manifest.folder_name != folder_name for manifest in dataset.manifests()):
            _remove_attempts(dataset, folder_name.__eq__)


def committed_by(manifests: Sequence[Manifest], publisher: Publisher) -> Manifest | None:
    """Return the version that this publisher has committed, if there is one."""
    return next((manifest for manifest in manifests if manifest.run.key == publisher.key), None)


def tidy_after_commit(dataset: Dataset, manifest: Manifest) -> None:
    """Mark the version as committed, and remove the files of the publisher's other attempts."""
    dataset.mark_committed(manifest.folder_name, manifest)
    prefix, winner = manifest.run.key + "-", manifest.folder_name
    _remove_attempts(dataset, lambda folder: folder.startswith(prefix) and folder != winner)
    for format_version, fence in FENCES.items():
        if manifest.format_version >= format_version:  # the manifest itself now stops older releases
            (dataset.root / fence).remove()


def _remove_attempts(dataset: Dataset, is_unwanted: Callable[[str], bool]) -> None:
    for area in ("versions", "_ledger"):
        for name in filter(is_unwanted, (dataset.root / area).names_of_children()):
            (dataset.root / area / name).remove()
