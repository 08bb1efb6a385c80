"""Converts the runs that releases 0.1 and 0.2 pickled to what their checkpoints held.

The functions here do what those releases' own ``save`` methods did, but on the pickled
attributes. A run of release 0.1 gives version 1 of the format, and one of release 0.2
gives version 2. ``run_files.py`` then migrates both like any checkpoint.
"""

import json
import math
import operator
import sys
from itertools import chain
from typing import Any

import numpy as np

from trsub.space import NUMPY, Layout
from trsub.storage.legacy.names import Fields
from trsub.storage.legacy.pickled_objects import State, layout_of
from trsub.storage.pickles import RECORD, Record, Recorded, library_holding, xp_name

# The attributes of release 0.2's Probe, in the order in which its checkpoints list them.
_PROBE_FIELDS = ("fall", "tolerance", "is_relative", "attempt", "is_check")
# The history has the columns nit, nfev, f, max|g| and radius. A pickle has no history.
_HISTORY_COLUMNS = 5


def trust_region(state: State) -> Record | None:
    """Return the record of an old TrustRegion, or None if the state is not old."""
    if "_evidence" in state:
        return _trust_region_of_0_1(state)
    if "_run" not in state or "_settings" in state:
        return None
    run = state.pop("_run")
    state.pop("_asked")
    x = run.iterate.x
    library = library_holding(x)
    layout = layout_of(run.space.layout, library)
    settings = _settings_of_0_2(run, layout)
    return {
        "x0": layout.restore(x),
        "xp": xp_name(library),
        "comm": run.space.ranks.comm,
        "differentiates": state.pop("_differentiates"),
        "settings": settings,
        "run": _run_of_0_2(run),
        "asked": None if run.step is None else library.download(run.step.point),
    }


def optimizer(state: State) -> State:
    """Return a torch optimizer's state, with an old run as in a state_dict of 0.2."""
    if "_training" not in state:
        return state
    state = {"_solver": None, "_replicas": None} | state
    training = state.pop("_training")
    saved = None
    if training is not None and _bounds_are_unchanged(training, state):
        saved = _run_of_0_2(training.run)
    if saved is not None:
        import torch

        saved["arrays"] = {k: torch.from_numpy(a) for k, a in saved["arrays"].items()}
        torch_section = {
            "places": training.places,
            "retried_at": training.retried_at,
            "memory": training.memory,
            "settings": {},
        }
        saved["header"] = json.dumps(saved["header"] | {"torch": torch_section})
    return state | {"run": saved}


def _bounds_are_unchanged(training: Fields, state: State) -> bool:
    """Tell whether the parameter groups still have the bounds of the run."""
    bounds_by_group = [group["bounds"] for group in state["param_groups"]]
    if not all(map(operator.is_, bounds_by_group, state["_sides"])):
        return False
    bounds_by_parameter = list(chain(*bounds_by_group))
    current = chain(*(bounds_by_parameter[index] for index in training.places))
    return all(map(operator.is_, current, chain(*vars(training.flat)["_sides"])))


def _settings_of_0_2(run: Fields, layout: Layout) -> dict[str, Any]:
    """Return the arguments of 0.2's TrustRegion, with the bounds as (lower, upper)."""
    model, region = vars(run.model), run.region

    def in_user_layout(v: Any) -> Any:
        if v is None:
            return None
        return float(v) if v.ndim == 0 else layout.restore(v)

    settings = {
        "bounds": (in_user_layout(region.lower), in_user_layout(region.upper)),
        "scaling": in_user_layout(model["sizes"]),
        "radius_rule": run.radius_rule,
        "initial_radius": _initial_radius(run.trials, run.radius),
        "gtol": run.stopping.gtol,
        "ftol": run.stopping.ftol,
    }
    # The attributes tell the kind of model: "_panels" belongs to self-scaled BFGS, and
    # "_hessian" to Newton's method. Any other model has limited memory.
    if "_panels" in model:
        return settings | {"model": sys.modules["trsub"].SelfScaledBFGS}
    if "_hessian" in model:
        preconditioner = model["_P"]
        settings |= {"hessian": model["_hessian"], "solver": model["_solver"]}
    else:
        memory, formula = model["_memory"], model["_formula"]
        preconditioner = vars(memory).get("_P")
        storage = "float32" if "float32" in str(memory.dtype) else None
        settings |= {"model": model["_B"], "storage": storage}
        if type(formula).__name__ == "Formula":  # the closed forms take no solver
            settings["solver"] = formula.solver
        if model["_learner"] is not None:
            settings["scaling"] = model["_learner"].rule
    as_given = None if preconditioner is None else preconditioner.state[0]
    return settings | {"preconditioner": as_given}


def _initial_radius(trials: int, radius: float) -> float | None:
    """Return the user's initial radius, if there is one and the run has not begun."""
    return None if trials or math.isnan(radius) else radius


def _run_of_0_2(run: Fields) -> Record | None:
    """Return the checkpoint of 0.2's Iteration, or None before its first evaluation."""
    if run.trials == 0:
        return None
    at = run.iterate
    noise = vars(run.noise)
    probe = run.probe
    header = {
        "problem": {"shape": list(run.space.layout.shape), "settings": {}},
        "objective": {"nfev": run.trials, "njev": run.trials},
        "run": {
            "status": None if run.status is None else int(run.status),
            "f": float(at.f),
            "radius": float(run.radius),
            "nit": run.nit,
            "trials": run.trials,
            "last_was_finite": run.last_was_finite,
            "success": None if run.success is None else run.success.name,
            "ftol": run.stopping.ftol,
            "noise_check": vars(run)["_noise_check"],
            "probe": [float(getattr(probe, name)) for name in _PROBE_FIELDS if probe],
        },
        "noise": {"lowest_f": noise["lowest"], "largest_f": noise["largest"]}
        | {name: noise[name] for name in noise.keys() - {"lowest", "largest"}},
        "stopping": vars(run.progress),
    }
    sections, arrays = _model_of_0_2(vars(run.model))
    arrays |= {
        "x": at.x,
        "g": at.jac,
        "lower": run.region.lower,
        "upper": run.region.upper,
    }
    return _checkpoint_record(2, header | sections, arrays)


def _model_of_0_2(model: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header's section and the arrays for a model of release 0.2."""
    arrays = {"sizes": model["sizes"]}
    if "_panels" in model:
        panels = [library_holding(p).download(p) for p in model["_panels"]]
        arrays["factor"] = np.concatenate(panels) if panels else None
        return {"self_scaled": {"level": model["_level"]}}, arrays
    if "_hessian" in model:
        newton = {"largest_gradient": model["_steepest"], "nhev": model["_nhev"]}
        return {"newton": newton | {"failed_escapes": model["_failed_escapes"]}}, arrays
    memory = vars(model["_memory"])
    pairs = {
        name: memory[name] for name in ("steps", "factors", "spare", "gradient_unit")
    }
    pairs |= {"gamma": model["_gamma"], "high_water": memory["_high_water"]}
    arrays = {
        "rows": memory["rows"].data,
        "gram": memory["gram"],
        "sizes": memory["sizes"],
    }
    if "_duals" in memory:
        scale = None if arrays.pop("sizes") is None else memory["_size_unit"]
        pairs |= {"preconditioner_level": scale, "length_errors": memory["_errors"]}
        arrays["duals"] = memory["_duals"].data
    if model["_learner"] is not None:
        learner = vars(model["_learner"])
        pairs["scaling_trials"] = learner["_trials"]
        arrays["diagonal"] = learner["_row"].data[0, :]
    return {"pairs": pairs}, arrays


def _trust_region_of_0_1(state: State) -> Record:
    """Return the record of a TrustRegion that release 0.1 pickled."""
    x = state.pop("_x")
    model = state.pop("_model")
    progress = state.pop("_progress")
    layout = layout_of(state.pop("_layout"), NUMPY)
    pending = state.pop("_pending")
    status = state.pop("status")
    trials = progress.trials
    settings, section, arrays = _model_of_0_1(dict(vars(model)), trials)
    header = {
        "shape": layout.shape,
        "status": None if status is None else int(status),
        "progress": vars(progress),
        "evidence": vars(state.pop("_evidence")),
        "counts": {"nfev": trials, "njev": trials, "central": 0},
        "model": section,
    }
    arrays |= {"x": x, "g": state.pop("_g")}
    settings |= {"radius_rule": state.pop("_rule"), "gtol": state.pop("gtol")}
    settings["initial_radius"] = _initial_radius(trials, progress.radius)
    return {
        "x0": layout.restore(x),
        "comm": state.pop("_ranks").comm,
        "settings": settings,
        "run": _checkpoint_record(1, header, arrays) if trials else None,
        "asked": pending[0] if pending and trials else None,
    }


def _model_of_0_1(model: State, trials: int) -> tuple[State, State, State]:
    """Return the arguments, the header's section and the arrays of 0.1's model."""
    sizes = model["sizes"]
    if "hessian" in model:
        settings = {
            "hessian": model["hessian"],
            "solver": model["solver"],
            "scaling": sizes,
        }
        section = {"settings": {}, "steepest": model["steepest"], "nhev": model["nhev"]}
        return settings, section, {"sizes": sizes}
    B, rule = model["B"], model["_scaling"]
    record = Recorded.__getstate__(B)[RECORD]
    section = {
        "settings": {"gamma": None},
        "operator": record["header"] | {"attributes": {}},
        "trials": model["trials"],
    }
    arrays = {name: model[name] for name in ("gradient", "sizes", "diagonal")}
    # B becomes the argument ``model``. Once the run has begun, its pairs are restored
    # from the arrays instead. Before that, it holds the user's own pairs, which release
    # 0.1 had already scaled, so the scaling is undone.
    if trials:
        B.reset()
    elif sizes is not None:
        S, Y = B.pairs()
        B.reset()
        for s, y in zip(S.T, Y.T, strict=True):
            B.update(s * sizes, y / sizes)
    scaling = sizes if rule is None else rule
    settings = {"model": B, "solver": model["_solver"], "scaling": scaling}
    return settings, section, arrays | record["arrays"]


def _checkpoint_record(version: int, header: State, arrays: State) -> Record:
    """Return a header and its arrays as they would be read from a checkpoint file.

    The header has only JSON's types, and the arrays are NumPy's. None is left out.
    """
    present = {name: a for name, a in arrays.items() if a is not None}
    return {
        "version": version,
        "header": json.loads(json.dumps(header, default=lambda array: array.tolist())),
        "arrays": {name: library_holding(a).download(a) for name, a in present.items()}
        | {"history": np.empty((0, _HISTORY_COLUMNS))},
    }
