"""The migrations of a saved run, from each version of the format to the next."""

import copy
import math
from typing import Any, TypeAlias

import numpy as np

#: A header and its arrays.
Contents: TypeAlias = tuple[dict[str, Any], dict[str, Any]]

# Settings that version 1 had no entry for, since they had only these values.
_IMPLIED = {
    "storage": "float64",
    "preconditioner": False,
    "bounds": False,
    "variables": "float64",
}


def to_newest(version: int, header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    """Return a header and its arrays in the newest version, without changing them."""
    contents = copy.deepcopy(header), dict(arrays)
    for migrate in (_from_version_1, _from_version_2)[version - 1 :]:
        contents = migrate(*contents)
    return contents


def _from_version_2(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    """Convert to version 3, whose stopping rule keeps other statistics.

    The total decrease, the length of the path and the curvatures carry over.
    """
    run, seen, noise = header["run"], header.pop("stopping"), header["noise"]
    run["stage"] = "start" if math.isnan(run["radius"]) else "step"
    header["noise"] = {"precision": noise["precision"], "lowest_f": noise["lowest_f"]}
    kept = ("fall", "path_length")
    header["remainder"] = {name: seen.get(name, 0.0) for name in kept} | {
        "curvatures": [abs(curvature) for curvature in seen.get("curvatures", [])],
        "first_size": seen["f_scale"],
    }
    header["pace"] = dict.fromkeys(("trials", "spent", "spent_falling"), run["trials"])
    header["checks"] = {"is_tuned": run.get("success") is not None}
    arrays.pop("differences", None)
    return header, arrays


def _from_version_1(old: dict[str, Any], old_arrays: dict[str, Any]) -> Contents:
    """Convert to version 2. Version 1 held the pairs as coordinates in a basis."""
    progress, evidence, model = old["progress"], old["evidence"], old["model"]
    settings = _IMPLIED | model["settings"]
    kept = ("f", "radius", "nit", "trials")
    header = {
        "problem": {"shape": old["shape"], "settings": settings},
        "run": {"status": old["status"]} | {name: progress[name] for name in kept},
        "objective": {name: old["counts"][name] for name in ("nfev", "njev")},
        "noise": {"lowest_f": evidence["lowest"], "precision": evidence["precision"]},
        "stopping": {
            "f_scale": progress["first_fall"],
            "fall": max(evidence["largest"] - abs(progress["f"]), 0.0),
        },
    }
    arrays: dict[str, Any] = {
        name: old_arrays[name]
        for name in ("x", "g", "history", "sizes", "diagonal")
        if name in old_arrays
    }
    if "operator" not in model:
        header["newton"] = {"largest_gradient": model["steepest"], "nhev": model["nhev"]}
        return header, arrays

    operator, S, Y = model["operator"], old_arrays["S"], old_arrays["Y"]
    settings["stored_attributes"] = operator["attributes"]
    if settings["gamma"] == ["SafeGamma", {"margin": 1.1, "limit": 10.0}]:
        del settings["gamma"]  # L-SR1's default then; the run goes on with today's
    m = S.shape[1]
    short = np.zeros((2 * m + 3, len(S)))
    short[0], short[1:-2:2], short[2:-2:2] = old_arrays["gradient"], S.T, Y.T
    units = np.hypot.reduce(short, axis=1, initial=0.0)
    units[units == 0] = 1.0
    short /= units[:, None]
    arrays["rows"] = (short @ old_arrays["transform"]) @ old_arrays["rows"]
    arrays["gram"] = short @ short.T
    header["pairs"] = {
        "steps": list(range(1, 2 * m, 2)),
        "factors": (units[2:-2:2] / units[1:-2:2]).tolist(),
        "spare": 2 * m + 1,
        "gradient_unit": units.item(0),
        "gamma": operator["gamma"],
        "scaling_trials": model["trials"],
    }
    return header, arrays


def allow_for_maxcor(version: int, settings: dict[str, Any]) -> None:
    """Let a script's ``maxcor`` set the memory. Version 1 ignored that option."""
    if version == 1:
        settings.pop("memory", None)


def comparable_settings(
    saved: dict[str, Any], present: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return copies of the saved and the present settings with comparable entries.

    Version 1 saved the attributes of a user's operator, but not those of its class.
    Each saved one therefore becomes a setting of its own.
    """
    saved, present = dict(saved), dict(present)
    present_attributes = present.get("attributes", {})
    for name, value in saved.pop("stored_attributes", {}).items():
        saved[name], present[name] = value, present_attributes.get(name, value)
    return saved, present
