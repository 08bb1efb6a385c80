"""Versioned .npz files, written atomically and read without pickle.

Over MPI, each rank writes a part beside the path. Once all have, rank 0 replaces
the small file at the path, which names the parts' generation. Generations use two
sets of names in turn, so the set that the path names is never being written.
"""

import contextlib
import glob
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.space.ranks import Ranks

FORMAT_VERSION = 1

_OPENERS = {"operator": "trsub.load(path)", "run": "minimize(..., checkpoint=path)"}
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


class _Unsuitable(ValueError):
    """A file that cannot be used, with the reason already in words."""


@attrs.frozen(eq=False)
class Stored:
    """What one file holds."""

    path: Path
    header: dict[str, Any]
    arrays: dict[str, Any]

    def array(
        self, name: str, shape: tuple[int | None, ...], finite: bool = True
    ) -> Array:
        """Return a float64 array of this shape, in which None matches any length."""
        array: Array = self.arrays[name].astype(np.float64, casting="equiv", copy=False)
        sizes = zip(shape, array.shape, strict=True)
        if any(wanted not in (None, size) for wanted, size in sizes):
            raise ValueError(f"{name} has shape {array.shape}")
        if finite and array.size and not np.isfinite([array.min(), array.max()]).all():
            raise ValueError(f"{name} is not finite")
        return array

    def mismatch(self, fact: str, remedy: str = "") -> ValueError:
        """Return the error for a sound file that does not fit the request."""
        remedy = remedy or "pass what it was written with, or another path"
        return _Unsuitable(f"{self.path} {fact}; {remedy}.")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever goes wrong in the block as damage to the file."""
        try:
            yield
        except _Unsuitable as error:
            raise ValueError(str(error)) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{self.path} is damaged, or is not a trsub file ({error!r}); restore it "
                "from a copy, or use another path. It was left untouched."
            ) from error


def checked_path(name: str, path: Any) -> Path:
    """Return ``path`` as an absolute Path, with links followed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {path!r}; pass a file name or a Path.")
    return Path(path).resolve()


def write(
    path: Path, ranks: Ranks, kind: str, header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    """Replace the file at ``path`` in one step, or leave it as it was."""
    common = {"kind": kind, "ranks": ranks.size}
    if ranks.size == 1:
        _write_one(path, header | common, arrays)
        return
    previous = 0
    if ranks.rank == 0:
        with contextlib.suppress(OSError, ValueError, KeyError):
            previous = int(_read_one(path).header["generation"])
    generation = int(ranks.total(previous)) + 1
    common["generation"] = generation
    with ranks.together():
        _write_one(
            _part(path, ranks, generation), header | common | {"rank": ranks.rank}, arrays
        )
    with ranks.together():
        if ranks.rank == 0:
            _write_one(path, common, {})
    with contextlib.suppress(OSError):
        _part(path, ranks, generation - 1).unlink()


def read(path: Path, ranks: Ranks, kind: str) -> Stored:
    """Return this rank's contents of a file of the given kind."""
    generation = 0
    with ranks.together():
        if ranks.rank == 0:
            stored = _read_one(path)
            with stored.reading():
                _check_use(stored, ranks, kind)
                generation = int(stored.header["generation"]) if ranks.size > 1 else 0
    if ranks.size > 1:
        generation = int(ranks.total(generation))
        with ranks.together():
            stored = _read_one(_part(path, ranks, generation))
            found = (stored.header.get("generation"), stored.header.get("rank"))
            if found != (generation, ranks.rank):
                raise stored.mismatch(
                    f"does not belong to {path}", "restore the whole set"
                )
    return stored


def _part(path: Path, ranks: Ranks, generation: int) -> Path:
    return path.with_name(f"{path.name}.rank{ranks.rank}{'ab'[generation % 2]}")


def _check_use(stored: Stored, ranks: Ranks, kind: str) -> None:
    found, size = stored.header["kind"], stored.header["ranks"]
    if found != kind:
        raise stored.mismatch(f"holds a saved {found}", f"open it with {_OPENERS[found]}")
    if size != ranks.size:
        raise stored.mismatch(
            f"was written by {size} rank(s), but is read by {ranks.size}",
            f"pass a comm of {size}",
        )


def _write_one(path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    entries: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "header": json.dumps(header),
    }
    entries.update(arrays)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        # What a killed process left may be as large as the file itself.
        for stale in path.parent.glob(f"{glob.escape(path.name)}.*.partial"):
            if stale.name[len(path.name) + 1 : -len(".partial")].isdigit():
                stale.unlink(missing_ok=True)
        with open(partial, "wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(
            error.errno,
            f"Could not write {path} ({error.strerror or error}); check its folder and "
            "the free space. Any earlier file is intact",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _read_one(path: Path) -> Stored:
    stored = Stored(path, {}, {})
    with open(path, "rb") as file, stored.reading(), zipfile.ZipFile(file) as archive:
        # Checksums first: NumPy stops short of them if an array's header is hit.
        if (name := archive.testzip()) is not None:
            raise ValueError(f"{name} fails its checksum")
        file.seek(0)
        with np.load(file, allow_pickle=False) as entries:
            version = int(entries["format_version"])
            if version > FORMAT_VERSION:
                raise stored.mismatch(
                    f"has format version {version}, newer than the {FORMAT_VERSION} "
                    "that this release reads",
                    "upgrade trsub",
                )
            if version < 1:
                raise ValueError(f"format version {version}")
            stored.header.update(json.loads(str(entries["header"])))
            stored.arrays.update(entries)
    return stored
