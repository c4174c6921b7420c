"""Which files of a folder or a glob hold its records."""

from __future__ import annotations

import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats import lakehouse
from contribution_bounding.tables.formats.detection import APPLE_MAIL, DATA_SUFFIXES, TELLING_SUFFIXES, holds_mail
from contribution_bounding.tables.formats.input_file import HEAD_BYTES, suffix_of
from contribution_bounding.tables.formats.mail import mailboxes

log = logging.getLogger(__name__)

# As in Spark and Arrow, names that start with a dot or an underscore (in Excel, ~$) are bookkeeping.
BOOKKEEPING = re.compile(r"/[._]|/~\$|/$")
SIDE_FILE = re.compile(
    r"/((readme|licen[cs]e|notice|citation|changelog)(\.(md|txt|rst|cff|html))?|success|thumbs\.db|desktop\.ini"
    r"|dataset_infos?\.json|manifest-(summary|files)\.json|(md5|sha\d+)sums(\.txt)?"
    r"|cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow|[^/]*\.(crc|md5|sha\d+|metadata))$",
    re.IGNORECASE,
)
SHARD = re.compile(r"(.*)-\d{5}-of-(\d{5})[^/]*")
SPLITS = "/dataset_dict.json"
NAMED_AS_MAIL = frozenset((*mailboxes.SUFFIXES, "emlx", "msg", "ost", "pst"))
MANIFEST = re.compile(r"manifest(\.(json|csv))?$", re.IGNORECASE)


def list_files(location: Location, *, is_lookup_table: bool = False) -> list[Location]:
    """Return the data files of a file, a folder or a glob, sorted by path.

    Among mail each file is called by its number, since files and folders are named after people and subjects.

    :param is_lookup_table: every row matters, so no text file is taken for notes by its name
    """
    if location.is_local and (Path(location.path).is_fifo() or Path(location.path).is_char_device()):
        raise BoundingError(f"{location} is a pipe or a device, which cannot be read twice. Save it as a file first.")
    if location.exists() and location.fs.isfile(location.path):
        lakehouse.refuse_part_of_table(location, [location.path])
        return [location]
    root, paths = _find_paths(location)
    lakehouse.refuse_part_of_table(location, paths)

    def is_side_file(path: str) -> bool:
        return bool(SIDE_FILE.search(path) and not (is_lookup_table and suffix_of(path.rpartition("/")[2]) == "txt"))

    numbers = {path: number for number, path in enumerate(paths, 1)}

    def by_number(path: str) -> Location:
        return location.at(path).called(f"file {numbers[path]} of {len(numbers)} in the source")

    def is_mail(path: str) -> bool:
        return holds_mail([by_number(path)])

    visible = [path for path in paths if not is_side_file(path) and not BOOKKEEPING.search(path[len(root) :])]
    is_all_mail = holds_mail(map(by_number, visible or paths))
    has_mail = is_all_mail or any(suffix_of(path.rpartition("/")[2]) in NAMED_AS_MAIL for path in visible)
    locate = by_number if has_mail else location.at
    if is_all_mail:
        paths = [
            path for path in mailboxes.choose_files(root, paths, is_mail) if not is_side_file(path) or is_mail(path)
        ]
        _refuse_other_formats(location, map(locate, paths))
    else:
        paths = _follow_manifests(location, _follow_saved_datasets(location, visible))
        _refuse_other_names(location, map(locate, paths))
        _warn_of_stale_shards(location, paths)
    if not paths:
        raise BoundingError(f"{location} holds or matches no file. Check the path: names like .x and _x are skipped.")
    return list(map(locate, paths))


def _find_paths(location: Location) -> tuple[str, list[str]]:
    """Return the folder that a folder or a glob starts from, and all files below it that it matches."""
    if location.exists():
        return location.path, sorted(location.fs.find(location.path))
    if not (wildcard := re.search(r"[*?\[]", location.path)):
        raise BoundingError(f"{location} does not exist. Check the path.")
    paths = {path for match in location.fs.glob(location.path) for path in location.fs.find(match)}
    return location.path[: wildcard.start()].rpartition("/")[0], sorted(paths)


def _refuse_other_formats(location: Location, files: Iterable[Location]) -> None:
    for file in files:
        if (suffix := suffix_of(file.name)) in TELLING_SUFFIXES:
            raise BoundingError(f"{location} holds mail, and also {file}, a .{suffix}. Choose one kind with a glob.")


def _refuse_other_names(location: Location, files: Iterable[Location]) -> None:
    for file in files:
        if suffix_of(file.name) == "emlx":
            raise BoundingError(f"{location}: {file} is {APPLE_MAIL}.")
        if suffix_of(file.name) not in DATA_SUFFIXES:
            raise BoundingError(
                f"{location} also holds {file.alias or hide_addresses(file.name)}, which is not named as data. "
                "Use a glob such as *.parquet."
            )


def _warn_of_stale_shards(location: Location, paths: Sequence[str]) -> None:
    """Warn unless the files that are named like `train-00001-of-00002` are all the shards of one export."""
    shards = Counter((found[1], int(found[2])) for path in paths if (found := SHARD.fullmatch(path)))
    if len(shards) > 1 or any(count != total for (_, total), count in shards.items()):
        log.warning(
            "%s has shards of several splits or exports, or lacks some of one. An earlier export may hold rows that "
            "were deleted since. Choose the files of one with a glob, such as train-*-of-00002.parquet.",
            location,
        )


def _follow_saved_datasets(location: Location, paths: Sequence[str]) -> list[str]:
    """Of each folder from Hugging Face's `save_to_disk`, keep only the files that its `state.json` lists.

    The others are caches of `map` and `filter`, or parts of an earlier save, with rows that have gone since.
    """
    chosen = [path for path in paths if not path.endswith(SPLITS)]
    if location.path + SPLITS in paths and sum(path.endswith("/state.json") for path in paths) > 1:
        raise BoundingError(
            f"{location} holds a dataset of several splits, which would be mixed. Give the folder of one, such as "
            "train. Or to cap users over several together, match their folders with a glob."
        )
    for state in (location.at(path) for path in paths if path.endswith("/state.json")):
        with suppress(KeyError, TypeError, ValueError):  # then it is an ordinary file of that name
            content = json.loads(state.read())
            listed = {(state.parent / item["filename"]).path for item in content["_data_files"]}
            chosen = [path for path in chosen if path in listed or path.rpartition("/")[0] != state.parent.path]
            if content.get("_indices_data_files") or listed - set(chosen):
                break
    else:
        return chosen
    raise BoundingError(f"{state} lists a file that is missing, or only a view of its rows. Save the dataset again.")


def _follow_manifests(location: Location, paths: Sequence[str]) -> list[str]:
    """Leave out the manifests of a warehouse's unloads, and refuse a folder that disagrees with them."""
    manifests = {path: _read_manifest(location.at(path)) for path in paths if MANIFEST.search(path)}
    lists = {path: uris for path, uris in manifests.items() if uris is not None}
    chosen = [path for path in paths if path not in lists]
    if not lists:
        return chosen
    # By the path below the manifest's folder, since that folder may have been copied from where it was written.
    folders = sorted({path.rpartition("/")[0] + "/" for path in lists}, key=len)
    below = {path: next((path[len(at) :] for at in folders if path.startswith(at)), None) for path in chosen}
    present = {unquote(rest or path.rpartition("/")[2]) for path, rest in below.items()}
    endings = {uri: _list_endings(unquote(uri)) for uris in lists.values() for uri in uris}
    listed = {ending for some in endings.values() for ending in some}
    if missing := [uri for uri, some in endings.items() if present.isdisjoint(some)]:
        name = hide_addresses(missing[0].rpartition("/")[2])
        raise BoundingError(f"{location} lacks {name}, which its manifest lists. Copy it again.")
    if unlisted := [path for path, rest in below.items() if rest and unquote(rest) not in listed]:
        raise BoundingError(
            f"{location} holds a file {hide_addresses(unlisted[0].rpartition('/')[2])}, which its manifest does not "
            "list. It may be left from an earlier unload, with rows that were deleted since. Remove it, or choose the "
            "files with a glob."
        )
    return chosen


def _list_endings(uri: str) -> list[str]:
    return [uri[slash.end() :] for slash in re.finditer("^|/", uri)]


def _read_manifest(file: Location) -> list[str] | None:
    """Return the files that a manifest of Redshift or Athena lists, or None if this is no such manifest."""
    with file.open() as stream:
        start = stream.read(HEAD_BYTES)
    if re.match(rb'\s*\{\s*"entries"\s*:', start):
        with suppress(KeyError, TypeError, ValueError):
            return [str(entry["url"]) for entry in json.loads(file.read())["entries"]]
    return file.read().decode(errors="replace").split() if re.match(rb"s3://[^\s,]+(\r?\n|$)", start) else None
