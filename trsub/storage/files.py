"""Saving and loading on any number of ranks.

With one rank, a save is a single file at the given path. With several, it is a set:

- Each rank writes its own *part*, ``<path>.rank<r>a`` or ``<path>.rank<r>b``.
- Once all ranks have done so, rank 0 replaces the *index*, a small file at the path.

Successive saves are numbered by their *generation*, and each has a random id. The index
holds both, and so identifies the parts that belong together. Even generations use the
suffix a and odd ones b. The parts that the index refers to are therefore never being
written, and a crash at any moment leaves the previous save complete.
"""

import contextlib
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from trsub.space.ranks import Ranks
from trsub.storage import npz
from trsub.storage.npz import FORMAT_VERSION, Stored

__all__ = ["FORMAT_VERSION", "Stored", "checked_path", "exists", "read", "write"]

# For error messages: the call that opens each kind of file.
_HOW_TO_OPEN = {"operator": "trsub.load(path)", "run": "minimize(..., checkpoint=path)"}
_REMEDY_FOR_MISSING_FILE = (
    "start each rank where it ran before, or copy the whole set to every disk"
)
# The id of a save is sent between ranks as a float64, which holds this number of bits
# exactly.
_SAVE_ID_BITS = 50


def checked_path(name: str, path: Any) -> Path:
    """Return ``path`` as an absolute Path, with links followed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {path!r}; pass a file name or a Path.")
    return Path(path).resolve()


def write(
    path: Path,
    ranks: Ranks,
    kind: str,
    header: dict[str, Any],
    arrays: Mapping[str, NDArray[Any]],
    version: int = 1,
) -> None:
    """Replace the save at ``path`` atomically; if that fails, leave it as it was.

    ``kind`` is "operator" or "run". All ranks must call this, each with its own data.
    """
    common = {"kind": kind, "ranks": ranks.size}
    if ranks.size == 1:
        npz.write(path, header | common, arrays, version)
        return
    previous, save_id = _previous_generation_and_new_id(path, ranks)
    common |= {"generation": previous + 1, "save_id": save_id}
    old_part = _part_path(path, ranks, previous)
    new_part = _part_path(path, ranks, previous + 1)
    try:
        with ranks.raising_on_all_ranks():
            index_status = npz.status(path)
            like = npz.status(old_part) or index_status
            part_header = header | common | {"rank": ranks.rank}
            npz.write(new_part, part_header, arrays, version, permissions_like=like)
        with ranks.raising_on_all_ranks():
            if ranks.rank == 0:
                npz.write(path, common, {}, version)
    except (OSError, ValueError):
        # If the first save fails, there is no index. A part that was left without one
        # would make the next run raise.
        if previous == 0:
            with contextlib.suppress(OSError):
                new_part.unlink()
        raise
    with contextlib.suppress(OSError):
        old_part.unlink()


def exists(path: Path, ranks: Ranks) -> bool:
    """Tell whether there is a save to read. All ranks must call this.

    The result is False only if no rank finds the index or any part. If the ranks find an
    incomplete set, all of them raise ValueError.
    """
    if not _has_index(path, ranks):
        return False
    if ranks.size > 1:
        generation, _ = _read_index(path, ranks, None)
        with ranks.raising_on_all_ranks():
            _existing_part_path(path, ranks, generation)
    return True


def read(path: Path, ranks: Ranks, kind: str) -> Stored:
    """Return this rank's contents of a file of the given kind."""
    if ranks.size == 1:
        return _read_checked(path, ranks, kind)
    _has_index(path, ranks)  # its errors say more than "no such file"
    generation, save_id = _read_index(path, ranks, kind)
    with ranks.raising_on_all_ranks():
        stored = npz.read(_existing_part_path(path, ranks, generation))
        found = [stored.header.get(key, 0) for key in ("generation", "save_id", "rank")]
        if found != [generation, save_id, ranks.rank]:
            raise stored.mismatch(
                f"does not belong to {path}: it is from another save or another rank",
                "restore the whole set from one save",
            )
    return stored


def _previous_generation_and_new_id(path: Path, ranks: Ranks) -> tuple[int, int]:
    """Return the generation of the existing save, or 0, and a random id for the next."""
    previous = save_id = 0
    if ranks.rank == 0:
        save_id = 1 + secrets.randbits(_SAVE_ID_BITS)
        with contextlib.suppress(OSError, ValueError, KeyError):
            previous = int(npz.read(path).header["generation"])
    return _broadcast(ranks, previous, save_id)


def _broadcast(ranks: Ranks, generation: int, save_id: int) -> tuple[int, int]:
    """Return rank 0's two numbers on every rank. The other ranks must pass zeros."""
    generation, save_id = map(int, ranks.totals(float(generation), float(save_id)))
    return generation, save_id


def _part_path(path: Path, ranks: Ranks, generation: int) -> Path:
    """Return the path of this rank's part in the given generation."""
    return path.with_name(f"{path.name}.rank{ranks.rank}{'ab'[generation % 2]}")


def _existing_part_path(path: Path, ranks: Ranks, generation: int) -> Path:
    """Return the path of this rank's part, and raise if there is no such file."""
    part = _part_path(path, ranks, generation)
    if npz.status(part) is None:
        raise ValueError(
            f"Rank {ranks.rank} does not find {part}, its part of {path}; "
            f"{_REMEDY_FOR_MISSING_FILE}."
        )
    return part


def _has_index(path: Path, ranks: Ranks) -> bool:
    """Tell whether rank 0 finds the index.

    If it does not, but any rank finds the index or a part, all ranks raise ValueError.
    """
    is_visible = False
    with ranks.raising_on_all_ranks():
        is_visible = npz.status(path) is not None
    if ranks.total(is_visible and ranks.rank == 0):
        return True
    with ranks.raising_on_all_ranks():
        found = [path] if is_visible else npz.siblings(path, r"\.rank\d+[ab]")
        if found:
            raise ValueError(
                f"Rank {ranks.rank} finds {found[0]}, but rank 0 does not find the "
                f"index {path}; {_REMEDY_FOR_MISSING_FILE}. To start anew, delete "
                f"{path.name} and {path.name}.rank* on every disk."
            )
    return False


def _read_index(path: Path, ranks: Ranks, kind: str | None) -> tuple[int, int]:
    """Return the generation and the id of the save; the id is 0 if it has none."""
    generation = save_id = 0
    with ranks.raising_on_all_ranks():
        if ranks.rank == 0:
            index = _read_checked(path, ranks, kind)
            with index.reading():
                generation = int(index.header["generation"])
                save_id = int(index.header.get("save_id", 0))
    return _broadcast(ranks, generation, save_id)


def _read_checked(path: Path, ranks: Ranks, kind: str | None) -> Stored:
    """Return a file's contents, if it is of this kind and for this number of ranks.

    None for ``kind`` accepts any.
    """
    stored = npz.read(path)
    with stored.reading():
        saved_kind, saved_ranks = stored.header["kind"], stored.header["ranks"]
        if kind not in (None, saved_kind):
            raise stored.mismatch(
                f"holds a saved {saved_kind}", f"open it with {_HOW_TO_OPEN[saved_kind]}"
            )
        if saved_ranks != ranks.size:
            raise stored.mismatch(
                f"was written by {saved_ranks} rank(s), but is read by {ranks.size}",
                f"pass a comm of {saved_ranks}",
            )
    return stored
