"""Saving and loading on any number of ranks.

Over MPI, each rank writes a part beside the path. Once all have, rank 0 replaces
the index, a small file at the path that names the parts' generation and the random
id of their save. Generations use two sets of names in turn, so the set that the
index names is never being written.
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

_OPENERS = {"operator": "trsub.load(path)", "run": "minimize(..., checkpoint=path)"}
_PLACE_RANKS = "start each rank where it ran before, or copy the whole set to every disk"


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
    """Replace the file at ``path`` in one step, or leave it as it was."""
    common = {"kind": kind, "ranks": ranks.size}
    if ranks.size == 1:
        npz.write(path, header | common, arrays, version)
        return
    previous = save_id = 0
    if ranks.rank == 0:
        save_id = 1 + secrets.randbits(50)  # exact in a float
        with contextlib.suppress(OSError, ValueError, KeyError):
            previous = int(npz.read(path).header["generation"])
    previous, save_id = map(int, ranks.totals(float(previous), float(save_id)))
    common |= {"generation": previous + 1, "save_id": save_id}
    old, new = _part(path, ranks, previous), _part(path, ranks, previous + 1)
    try:
        with ranks.together():
            index = npz.status(path)
            own = header | common | {"rank": ranks.rank}
            npz.write(new, own, arrays, version, like=npz.status(old) or index)
        with ranks.together():
            if ranks.rank == 0:
                npz.write(path, common, {}, version)
    except (OSError, ValueError):
        if previous == 0:  # a part without an index would stop the next run
            with contextlib.suppress(OSError):
                new.unlink()
        raise
    with contextlib.suppress(OSError):
        old.unlink()


def exists(path: Path, ranks: Ranks) -> bool:
    """Tell whether there is a save to read; False only if no rank sees a trace of one.

    All ranks call it. It raises on all if they see only some of a set.
    """
    if not _has_index(path, ranks):
        return False
    if ranks.size > 1:
        generation, _ = _read_index(path, ranks, None)
        with ranks.together():
            _own_part(path, ranks, generation)
    return True


def read(path: Path, ranks: Ranks, kind: str) -> Stored:
    """Return this rank's contents of a file of the given kind."""
    if ranks.size == 1:
        return _read_checked(path, ranks, kind)
    _has_index(path, ranks)  # for its errors, which say more than "no such file"
    generation, save_id = _read_index(path, ranks, kind)
    with ranks.together():
        stored = npz.read(_own_part(path, ranks, generation))
        found = [stored.header.get(key, 0) for key in ("generation", "save_id", "rank")]
        if found != [generation, save_id, ranks.rank]:
            raise stored.mismatch(
                f"does not belong to {path}: it is from another save or another rank",
                "restore the whole set from one save",
            )
    return stored


def _part(path: Path, ranks: Ranks, generation: int) -> Path:
    return path.with_name(f"{path.name}.rank{ranks.rank}{'ab'[generation % 2]}")


def _own_part(path: Path, ranks: Ranks, generation: int) -> Path:
    part = _part(path, ranks, generation)
    if npz.status(part) is None:
        raise ValueError(
            f"Rank {ranks.rank} does not find {part}, its part of {path}; {_PLACE_RANKS}."
        )
    return part


def _has_index(path: Path, ranks: Ranks) -> bool:
    """Tell whether rank 0 sees the file; if not, raise on any other trace of it."""
    is_here = False
    with ranks.together():
        is_here = npz.status(path) is not None
    if ranks.total(is_here and ranks.rank == 0):
        return True
    with ranks.together():
        if traces := [path] if is_here else npz.siblings(path, r"\.rank\d+[ab]"):
            raise ValueError(
                f"Rank {ranks.rank} finds {traces[0]}, but rank 0 does not find the "
                f"index {path}; {_PLACE_RANKS}. To start anew, delete {path.name} and "
                f"{path.name}.rank* on every disk."
            )
    return False


def _read_index(path: Path, ranks: Ranks, kind: str | None) -> tuple[int, int]:
    """Return the generation and the id of the save. The id is optional, and then 0."""
    generation = save_id = 0
    with ranks.together():
        if ranks.rank == 0:
            index = _read_checked(path, ranks, kind)
            with index.reading():
                generation = int(index.header["generation"])
                save_id = int(index.header.get("save_id", 0))
    generation, save_id = map(int, ranks.totals(float(generation), float(save_id)))
    return generation, save_id


def _read_checked(path: Path, ranks: Ranks, kind: str | None) -> Stored:
    stored = npz.read(path)
    with stored.reading():
        found, size = stored.header["kind"], stored.header["ranks"]
        if kind not in (None, found):
            raise stored.mismatch(
                f"holds a saved {found}", f"open it with {_OPENERS[found]}"
            )
        if size != ranks.size:
            raise stored.mismatch(
                f"was written by {size} rank(s), but is read by {ranks.size}",
                f"pass a comm of {size}",
            )
    return stored
