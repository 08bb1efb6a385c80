"""The migrations of a saved run, from each version of the format to the next."""

import copy
import math
from typing import Any, TypeAlias

import numpy as np

#: A header and its arrays.
Contents: TypeAlias = tuple[dict[str, Any], dict[str, Any]]

# Version 1 had no entry for these settings, because they could only have these values.
_IMPLIED_IN_VERSION_1 = {
    "storage": "float64",
    "preconditioner": False,
    "bounds": False,
    "variables": "float64",
}


def to_newest(version: int, header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    """Return a header and its arrays in the newest version; neither is modified."""
    contents = copy.deepcopy(header), dict(arrays)
    for migrate in (_from_version_1, _from_version_2)[version - 1 :]:
        contents = migrate(*contents)
    return contents


def _from_version_2(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    """Convert to version 3, whose stopping rule keeps other statistics.

    The total decrease, the length of the path and the curvatures carry over.
    """
    stopping = header.pop("stopping")
    run, noise = header["run"], header["noise"]
    run["stage"] = "start" if math.isnan(run["radius"]) else "step"
    header["noise"] = {"precision": noise["precision"], "lowest_f": noise["lowest_f"]}
    kept = ("fall", "path_length")
    header["remainder"] = {name: stopping.get(name, 0.0) for name in kept} | {
        "curvatures": [abs(curvature) for curvature in stopping.get("curvatures", [])],
        "first_size": stopping["f_scale"],
    }
    header["pace"] = dict.fromkeys(("trials", "spent", "spent_falling"), run["trials"])
    header["checks"] = {"is_tuned": run.get("success") is not None}
    arrays.pop("differences", None)
    return header, arrays


def _from_version_1(old: dict[str, Any], old_arrays: dict[str, Any]) -> Contents:
    """Convert to version 2. Version 1 held the pairs as coordinates in a basis."""
    progress, evidence, model = old["progress"], old["evidence"], old["model"]
    settings = _IMPLIED_IN_VERSION_1 | model["settings"]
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
        # This was the default rule of L-SR1. The run continues with today's default.
        del settings["gamma"]
    # Version 2 stores the rows g, s_1, y_1, ..., s_m, y_m and a spare pair of zeros, each
    # divided by its norm. They are formed as coordinates in version 1's orthonormal basis
    # Q = transform @ rows, and then multiplied by Q.
    m = S.shape[1]
    s_rows, y_rows = slice(1, -2, 2), slice(2, -2, 2)
    coordinates = np.zeros((2 * m + 3, len(S)))
    coordinates[0] = old_arrays["gradient"]
    coordinates[s_rows] = S.T
    coordinates[y_rows] = Y.T
    norms = np.hypot.reduce(coordinates, axis=1, initial=0.0)
    norms[norms == 0] = 1.0
    coordinates /= norms[:, None]
    arrays["rows"] = (coordinates @ old_arrays["transform"]) @ old_arrays["rows"]
    arrays["gram"] = coordinates @ coordinates.T
    header["pairs"] = {
        "steps": list(range(1, 2 * m, 2)),
        "factors": (norms[y_rows] / norms[s_rows]).tolist(),
        "spare": 2 * m + 1,
        "gradient_unit": norms.item(0),
        "gamma": operator["gamma"],
        "scaling_trials": model["trials"],
    }
    return header, arrays


def allow_for_maxcor(version: int, settings: dict[str, Any]) -> None:
    """Remove the memory from the saved settings of version 1, so that it may differ.

    This is for a run that is resumed with the option ``maxcor``, which sets the memory
    today, but was ignored when version 1 was written.
    """
    if version == 1:
        settings.pop("memory", None)


def comparable_settings(
    saved: dict[str, Any], present: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return copies of the saved and the present settings with comparable entries.

    Version 1 saved the instance attributes of a user's operator, but not its class
    attributes, so the two sets of attributes cannot be compared as wholes. Each saved
    attribute therefore becomes a setting of its own.
    """
    saved, present = dict(saved), dict(present)
    present_attributes = present.get("attributes", {})
    for name, value in saved.pop("stored_attributes", {}).items():
        saved[name], present[name] = value, present_attributes.get(name, value)
    return saved, present
