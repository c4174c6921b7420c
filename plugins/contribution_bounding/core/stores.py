"""What a store must be able to do, and what it keeps after a deletion."""

from __future__ import annotations

import errno
import logging
import secrets
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from stat import S_ISREG
from typing import Any

from .errors import InputError
from .storage import Location

log = logging.getLogger(__name__)

IDLE = timedelta(hours=24)
NO_HARD_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EMLINK)


def require_exclusive_create(folder: Location) -> None:
    """Refuse a store that lets one file be created twice, as some that speak S3 do. Two runs could both commit."""
    probe, created = folder / f"_probe-{secrets.token_hex(8)}", 0
    try:
        for _ in range(2):
            probe.write(b"\n", exclusive=True)
            created += 1
    except FileExistsError:
        if not created:  # a file stands where a folder has to be
            raise
        return
    except (OSError, NotImplementedError, ValueError) as error:
        if isinstance(error, OSError) and error.errno not in NO_HARD_LINKS:
            raise
    finally:
        with suppress(OSError):
            probe.remove()
    lack = "has no hard links" if folder.is_local else "does not honour conditional writes"
    raise InputError(f"{folder} is on a store that {lack}, so two runs could take one version. Publish elsewhere.")


def is_idle(folder: Location, longest: timedelta = IDLE) -> bool:
    """Tell whether nothing has been written to a folder for so long that its writer is taken for dead."""
    try:
        written = max(_last_written(folder.at(path)) for path in folder.fs.find(folder.path) or [folder.path])
    except (FileNotFoundError, IsADirectoryError):  # some S3 stores list an emptied folder for a while, without a time
        return False
    return datetime.now(UTC) - written > longest


def _last_written(file: Location) -> datetime:
    if file.is_local and (status := Path(file.path).stat()).st_nlink > 1 and S_ISREG(status.st_mode):
        return datetime.fromtimestamp(status.st_ctime, UTC)  # a new link to an old file has the old file's time
    written: datetime = file.fs.modified(file.path)
    return written.replace(tzinfo=written.tzinfo or UTC)


def erase(folder: Location) -> None:
    """Remove a folder, and on S3 also its old versions and unfinished uploads."""
    folder.remove()
    if not hasattr(folder.fs, "call_s3"):
        return
    bucket, _, key = folder.path.partition("/")
    where = {"Bucket": bucket, "Prefix": f"{key}/"}
    for listing, kinds, action, field, what in (
        ("list_object_versions", ("Versions", "DeleteMarkers"), "delete_object", "VersionId", "old versions"),
        ("list_multipart_uploads", ("Uploads",), "abort_multipart_upload", "UploadId", "unfinished uploads"),
    ):
        try:
            for item in _listed(folder.fs, listing, kinds, where):
                folder.fs.call_s3(action, Bucket=bucket, Key=item["Key"], **{field: item[field]})
        except OSError:
            log.warning("The %s of %s, if any, could not be removed. They hold unbounded records.", what, folder)


def _listed(store: Any, listing: str, kinds: tuple[str, ...], where: dict[str, str]) -> Iterator[dict[str, Any]]:
    """Yield the items of a listing. The caller removes each, so the first page is always the next."""
    while True:
        page = store.call_s3(listing, **where)
        yield from (item for kind in kinds for item in page.get(kind, ()))
        if not page.get("IsTruncated"):
            return
