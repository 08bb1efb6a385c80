"""From the runs that releases 0.1 and 0.2 pickled to the records of their files.

This repeats what those releases' own ``save`` methods did, on the pickled attributes.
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

_PROBE_FIELDS = ("fall", "tolerance", "is_relative", "attempt", "is_check")
_HISTORY_COLUMNS = 5


def trust_region(state: State) -> Record | None:
    """Convert a TrustRegion."""
    if "_evidence" in state:
        return _first_trust_region(state)
    if "_run" not in state or "_settings" in state:
        return None
    run = state.pop("_run")
    state.pop("_asked")
    x = run.iterate.x
    library = library_holding(x)
    layout = layout_of(run.space.layout, library)
    settings = _settings(run, layout)
    return {
        "x0": layout.restore(x),
        "xp": xp_name(library),
        "comm": run.space.ranks.comm,
        "differentiates": state.pop("_differentiates"),
        "settings": settings,
        "run": _run(run),
        "asked": None if run.step is None else library.download(run.step.point),
    }


def optimizer(state: State) -> State:
    """Return a torch optimizer's state, with its run as a state_dict of 0.2 has it."""
    if "_training" not in state:
        return state
    state = {"_solver": None, "_replicas": None} | state
    training, saved = state.pop("_training"), None
    if training is not None and _has_its_bounds(training, state):
        saved = _run(training.run)
    if saved is not None:
        import torch

        saved["arrays"] = {k: torch.from_numpy(a) for k, a in saved["arrays"].items()}
        own = {"places": training.places, "retried_at": training.retried_at}
        own |= {"memory": training.memory, "settings": {}}
        saved["header"] = json.dumps(saved["header"] | {"torch": own})
    return state | {"run": saved}


def _has_its_bounds(training: Fields, state: State) -> bool:
    """Tell whether no bounds were set by hand since the optimizer's run was built."""
    groups = [group["bounds"] for group in state["param_groups"]]
    if not all(map(operator.is_, groups, state["_sides"])):
        return False
    sides = list(chain(*groups))
    now = chain(*(sides[place] for place in training.places))
    return all(map(operator.is_, now, chain(*vars(training.flat)["_sides"])))


def _settings(run: Fields, layout: Layout) -> dict[str, Any]:
    """Return the arguments of 0.2's TrustRegion, with a pair of sides for bounds."""
    model, region = vars(run.model), run.region

    def given(v: Any) -> Any:
        return None if v is None else float(v) if v.ndim == 0 else layout.restore(v)

    settings = {
        "bounds": (given(region.lower), given(region.upper)),
        "scaling": given(model["sizes"]),
        "radius_rule": run.radius_rule,
        "initial_radius": _initial_radius(run.trials, run.radius),
        "gtol": run.stopping.gtol,
        "ftol": run.stopping.ftol,
    }
    if "_panels" in model:
        return settings | {"model": sys.modules["trsub"].SelfScaledBFGS}
    if "_hessian" in model:
        P = model["_P"]
        settings |= {"hessian": model["_hessian"], "solver": model["_solver"]}
    else:
        memory, formula = model["_memory"], model["_formula"]
        P, is_single = vars(memory).get("_P"), "float32" in str(memory.dtype)
        settings |= {"model": model["_B"], "storage": "float32" if is_single else None}
        if type(formula).__name__ == "Formula":  # the closed forms take no solver
            settings["solver"] = formula.solver
        if model["_learner"] is not None:
            settings["scaling"] = model["_learner"].rule
    return settings | {"preconditioner": None if P is None else P.state[0]}


def _initial_radius(trials: int, radius: float) -> float | None:
    return None if trials or math.isnan(radius) else radius


def _run(run: Fields) -> Record | None:
    """Return version 2 of 0.2's Iteration, or None before its first evaluation."""
    if run.trials == 0:
        return None
    at, noise, probe = run.iterate, vars(run.noise), run.probe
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
    sections, arrays = _model(vars(run.model))
    arrays |= {
        "x": at.x,
        "g": at.jac,
        "lower": run.region.lower,
        "upper": run.region.upper,
    }
    return _versioned(2, header | sections, arrays)


def _model(model: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's section of the header, and its arrays."""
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
        level = None if arrays.pop("sizes") is None else memory["_size_unit"]
        pairs |= {"preconditioner_level": level, "length_errors": memory["_errors"]}
        arrays["duals"] = memory["_duals"].data
    if model["_learner"] is not None:
        learner = vars(model["_learner"])
        pairs["scaling_trials"] = learner["_trials"]
        arrays["diagonal"] = learner["_row"].data[0, :]
    return {"pairs": pairs}, arrays


def _first_trust_region(state: State) -> Record:
    """Convert 0.1's TrustRegion, whose file had version 1."""
    x, model, progress = state.pop("_x"), state.pop("_model"), state.pop("_progress")
    layout, pending = layout_of(state.pop("_layout"), NUMPY), state.pop("_pending")
    status, trials = state.pop("status"), progress.trials
    settings, section, arrays = _first_model(dict(vars(model)), trials)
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
        "run": _versioned(1, header, arrays) if trials else None,
        "asked": pending[0] if pending and trials else None,
    }


def _first_model(model: State, trials: int) -> tuple[State, State, State]:
    """Return the arguments that built 0.1's model, its header and its arrays."""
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
    if trials:
        B.reset()
    elif sizes is not None:  # the pairs of an instance were scaled at once
        S, Y = B.pairs()
        B.reset()
        for s, y in zip(S.T, Y.T, strict=True):
            B.update(s * sizes, y / sizes)
    scaling = sizes if rule is None else rule
    settings = {"model": B, "solver": model["_solver"], "scaling": scaling}
    return settings, section, arrays | record["arrays"]


def _versioned(version: int, header: State, arrays: State) -> Record:
    """Return a header and the arrays that there are, in the types of a file."""
    present = {name: a for name, a in arrays.items() if a is not None}
    return {
        "version": version,
        "header": json.loads(json.dumps(header, default=lambda array: array.tolist())),
        "arrays": {name: library_holding(a).download(a) for name, a in present.items()}
        | {"history": np.empty((0, _HISTORY_COLUMNS))},
    }
