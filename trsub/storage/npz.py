"""One versioned .npz file, written atomically and read without pickle.

The data are first written to a *partial file*, ``<path>.<random number>.partial``, which
is then renamed to the path. Its writer holds a lock on it, so that a later writer can
tell whether it was abandoned by a process that was killed.
"""

import contextlib
import errno
import json
import math
import os
import re
import secrets
import stat
import sys
import time
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

if sys.platform != "win32":
    import fcntl

#: The newest format that this release reads.
FORMAT_VERSION = 3

# On Windows, a file cannot be replaced while another process has it open. A virus scanner
# does that briefly, so the renaming is tried again after each of these waits, in seconds.
_RENAME_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0)

# The errors that reading and interpreting a damaged file can raise. MemoryError is not
# among them, because it says nothing about the file.
_ERRORS_OF_DAMAGED_FILE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
# Between its creation and its locking, a partial file looks abandoned, and another writer
# may remove it. The file is then written again, up to this number of times in all.
_WRITE_ATTEMPTS = 10
# A compressed entry is taken as damaged if it claims to be this factor larger than the
# whole file. Deflate, the method that NumPy uses, cannot compress that much.
_MAX_COMPRESSION = 1100


class _Mismatch(ValueError):
    """An intact file does not fit the request, and must not be reported as damaged."""


@attrs.frozen(eq=False)
class Stored:
    """The header, the arrays and the format version that were read from one file."""

    path: Path
    header: dict[str, Any]
    arrays: dict[str, Any]
    version: int = 1

    def array(
        self,
        name: str,
        shape: tuple[int | None, ...],
        finite: bool = True,
        dtype: DTypeLike = np.float64,
    ) -> NDArray[Any]:
        """Return the array ``name``, and raise unless it has this type and shape.

        None in ``shape`` matches any length. With ``finite``, NaN and inf raise too.
        """
        array: NDArray[Any] = self.arrays[name].astype(dtype, casting="equiv", copy=False)
        sizes = zip(shape, array.shape, strict=True)
        if any(wanted not in (None, size) for wanted, size in sizes):
            raise ValueError(f"{name} has shape {array.shape}")
        if finite and array.size and not np.isfinite([array.min(), array.max()]).all():
            raise ValueError(f"{name} is not finite")
        return array

    def mismatch(self, fact: str, remedy: str = "") -> ValueError:
        """Return the error for an intact file that does not fit the request."""
        remedy = remedy or "pass what it was written with, or another path"
        return _Mismatch(f"{self.path} {fact}; {remedy}.")

    def check_version(self, newest: int) -> None:
        """Raise if the file's format version is greater than ``newest``."""
        if self.version > newest:
            raise self.mismatch(
                f"has format version {self.version}, newer than the {newest} that "
                "this release reads",
                "upgrade trsub",
            )

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Return a context that reports an error in its body as a damaged file.

        MemoryError, and the errors from :meth:`mismatch`, keep their own messages.
        """
        try:
            yield
        except _Mismatch as error:
            raise ValueError(str(error)) from None
        except _ERRORS_OF_DAMAGED_FILE as error:
            raise ValueError(
                f"{self.path} is damaged, or is not a trsub file ({error!r}); restore it "
                "from a copy, or use another path. It was left untouched."
            ) from error


def status(path: Path) -> os.stat_result | None:
    """Return ``os.stat`` of a regular file, or None if nothing is at the path.

    Anything else at the path, such as a folder or a pipe, raises.
    """
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISDIR(found.st_mode):
        raise IsADirectoryError(
            errno.EISDIR, f"{path} is a folder; pass the path of a file in it"
        )
    if not stat.S_ISREG(found.st_mode):
        raise ValueError(
            f"{path} is a pipe, socket or device, not a regular file; pass another path."
        )
    return found


def siblings(path: Path, suffix: str) -> list[Path]:
    """Return the files named like ``path`` followed by a match of the regex suffix."""
    pattern = re.compile(re.escape(path.name) + suffix)
    try:
        names = os.listdir(path.parent)
    except OSError:
        return []
    return [path.with_name(name) for name in sorted(filter(pattern.fullmatch, names))]


def write(
    path: Path,
    header: dict[str, Any],
    arrays: Mapping[str, NDArray[Any]],
    version: int,
    permissions_like: os.stat_result | None = None,
) -> None:
    """Replace the file at ``path`` atomically.

    The new file has the owner and permissions of the old one. If there is no old one, it
    takes them from ``permissions_like``, if that is given.
    """
    entries = {"format_version": version, "header": json.dumps(header), **arrays}
    like = status(path) or permissions_like
    try:
        # The partial file of a killed process may be as large as the file itself.
        for partial in siblings(path, r"\.\d+\.partial"):
            _remove_if_abandoned(partial)
        for attempts_left in reversed(range(_WRITE_ATTEMPTS)):
            try:
                _write_and_rename(path, entries, like)
                break
            except FileNotFoundError:
                if not attempts_left or not path.parent.is_dir():
                    raise
    except OSError as error:
        raise type(error)(
            error.errno,
            f"Could not write {path} ({error.strerror or error}); check its folder and "
            "the free space. Any earlier file is intact",
        ) from error
    _sync_folder(path.parent)


def _flush_to_disk(descriptor: int) -> None:
    """Wait until a file's data are on the disk.

    On macOS, fsync leaves them in the drive's own cache, and F_FULLFSYNC does not.
    """
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):  # not every file system supports it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _rename(source: Path, target: Path) -> None:
    """Replace ``target`` by ``source``. On Windows, wait for it to be closed."""
    if sys.platform == "win32":
        for seconds in _RENAME_WAITS:
            with contextlib.suppress(PermissionError):
                os.replace(source, target)
                return
            time.sleep(seconds)
    os.replace(source, target)


def _sync_folder(folder: Path) -> None:
    """Flush a folder to disk, so that a rename in it survives a power failure."""
    with contextlib.suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush_to_disk(descriptor)
        finally:
            os.close(descriptor)


def _write_and_rename(
    path: Path, entries: dict[str, Any], like: os.stat_result | None
) -> None:
    """Write the entries to a new partial file, and rename that to ``path``."""
    # The name is random, because a process id is not unique among threads or hosts.
    partial = path.with_name(f"{path.name}.{secrets.randbits(40)}.partial")
    # Until it has the permissions of ``like``, only the owner may read the file.
    mode = 0o666 if like is None else 0o600
    try:
        with open(partial, "xb", opener=lambda p, flags: os.open(p, flags, mode)) as file:
            if sys.platform != "win32":
                with contextlib.suppress(OSError):  # not every file system has locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            if like is not None:
                _copy_permissions(like, partial)
            np.savez(file, **entries)
            file.flush()
            _flush_to_disk(file.fileno())
            if sys.platform == "win32":  # Windows cannot rename an open file
                file.close()
            _rename(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_permissions(like: os.stat_result, path: Path) -> None:
    """Give a file the group, owner and mode of ``like``, as far as this user may."""
    if sys.platform != "win32":
        # These are separate calls, as a user may be allowed to change only the group.
        for owner in ((-1, like.st_gid), (like.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, *owner)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(like.st_mode))


def _remove_if_abandoned(partial: Path) -> None:
    """Remove a partial file, unless its writer still holds the lock on it."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":  # Windows refuses to remove an open file
            partial.unlink()
        elif partial.is_file():
            with open(partial, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                partial.unlink()


def read(path: Path) -> Stored:
    """Return the contents of a file, after one pass that checks every checksum."""
    status(path)  # raises for a pipe, on which open would wait forever
    stored = Stored(path, {}, {})
    with open(path, "rb") as file, stored.reading(), zipfile.ZipFile(file) as archive:
        size = os.fstat(file.fileno()).st_size
        version = int(_read_entry(archive, "format_version", size))
        if version < 1:
            raise ValueError(f"format version {version}")
        stored = attrs.evolve(stored, version=version)
        stored.check_version(FORMAT_VERSION)
        stored.header.update(json.loads(str(_read_entry(archive, "header", size))))
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        for name in names - {"format_version", "header"}:
            stored.arrays[name] = _read_entry(archive, name, size)
    return stored


def _read_entry(archive: zipfile.ZipFile, name: str, file_size: int) -> NDArray[Any]:
    """Return one array of the archive, after checking the size that it declares."""
    info = archive.getinfo(f"{name}.npy")
    is_uncompressed = info.compress_type == zipfile.ZIP_STORED
    limit = file_size * (1 if is_uncompressed else _MAX_COMPRESSION)
    with archive.open(info) as entry:
        # A shape that damage has made too large would raise MemoryError. One that is too
        # small would stop the reading before the end, where the checksum is compared.
        if not _size_from_npy_header(entry) == info.file_size <= limit:
            raise ValueError(f"{name} does not have the size that its header declares")
        entry.seek(0)
        array: NDArray[Any] = np.lib.format.read_array(entry, allow_pickle=False)
    return array


def _size_from_npy_header(entry: IO[bytes]) -> int:
    """Return the size in bytes of a .npy entry, according to its own header."""
    if np.lib.format.read_magic(entry) != (1, 0):
        raise ValueError("an entry is not an array in the .npy format 1.0")
    shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
    return entry.tell() + math.prod(shape) * int(dtype.itemsize)
