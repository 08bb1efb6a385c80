"""The key under which each private field is saved.

The keys are the saved format, and never change. The names of the fields are not saved,
so a field is renamed by changing it in its class and on the left-hand side here.
"""

#: For each part of a run, the section of the header and the entry that holds each
#: field, as "section.entry". docs/format.rst describes the entries.
RUN: dict[str, dict[str, str]] = {
    "problem": {
        "shape": "problem.shape",
        "settings": "problem.settings",
    },
    "counts": {
        "nfev": "objective.nfev",
        "njev": "objective.njev",
    },
    "loop": {
        "stage": "run.stage",
        "nit": "run.nit",
        "evaluations": "run.trials",
        "status": "run.status",
        "specific_message": "run.cause",
        "success_test": "run.success",
        "ftol_at_success": "run.ftol",
    },
    "iterate": {
        "f": "run.f",
        "radius": "run.radius",
    },
    "noise probe": {
        "values": "survey.values",
        "widenings": "survey.widenings",
    },
    "noise": {
        "precision": "noise.precision",
        "deviation": "noise.deviation",
        "lowest_f": "noise.lowest_f",
    },
    "remaining decrease": {
        "total_decrease": "remainder.fall",
        "path_length": "remainder.path_length",
        "largest_initial_increase": "remainder.first_rise",
        "curvatures": "remainder.curvatures",
        "initial_f_size": "remainder.first_size",
        "largest_optimality": "remainder.largest_optimality",
        "has_measured_hessian": "remainder.has_measured_hessian",
    },
    "progress": {
        "trials": "pace.trials",
        "rejections": "pace.rejections",
        "f_at_significant_decrease": "pace.level_f",
        "trials_without_progress": "pace.idle_trials",
        "insignificant_decrease": "pace.idle_fall",
        "least_optimality": "pace.least_optimality",
        "last_rejection_was_finite": "pace.last_was_finite",
        "cost": "pace.spent",
        "cost_at_significant_decrease": "pace.spent_falling",
    },
    "gradient check": {
        "ratio": "pace.mismatch",
        "count": "pace.mismatches",
    },
    "unboundedness": {
        "f_at_doubling": "pace.f_at_doubling",
        "trials_since_doubling": "pace.trials_since_doubling",
    },
    "monitor": {
        "consecutive_small_estimates": "checks.calm_trials",
        "f_at_noise_probe": "checks.surveyed_f",
        "probe_found_decrease": "checks.line_falls",
        "has_restarted": "checks.has_restarted",
    },
    "gradient accuracy": {
        "was_ever_tuned": "checks.is_central",
        "is_tuned_nearby": "checks.is_tuned",
        "error": "checks.gradient_error",
    },
    "confirmation": {
        "outcome": "confirmation.outcome",
        "examined_f": "confirmation.examined_f",
        "success": "confirmation.success",
        "failure": "confirmation.failure",
        "restart": "confirmation.restart",
        "may_start_early": "confirmation.may_start_early",
        "has_found_lower_point": "confirmation.has_found_lower_point",
    },
    "Newton steps": {
        "was_near_zero": "confirmation.was_near_zero",
        "first_optimality": "confirmation.first_optimality",
        "first_step_is_short": "confirmation.first_step_is_short",
        "decreases": "confirmation.newton_decreases",
    },
    "line probe": {
        "negligible": "confirmation.negligible",
        "multiples": "confirmation.multiples",
        "changes": "confirmation.changes",
    },
    "measured Hessian": {
        "step_length": "hessian.step_length",
        "has_negative_curvature": "hessian.has_negative_curvature",
        "error": "hessian.error",
        "variation": "hessian.variation",
        "resolution": "hessian.resolution",
        "noise": "hessian.noise",
    },
    "pair memory": {
        "step_rows": "pairs.steps",
        "factors": "pairs.factors",
        "spare_row": "pairs.spare",
        "gradient_unit": "pairs.gradient_unit",
        "step_units": "pairs.step_units",
    },
    "quasi-Newton model": {
        "gamma": "pairs.gamma",
    },
    "self-correction": {
        "gamma_ratio": "pairs.gamma_share",
        "sr1_advantage": "pairs.sr1_lead",
        "noisy_pairs": "pairs.doubtful_pairs",
    },
    "scaling": {
        "trials": "pairs.scaling_trials",
    },
    "diagonal metric": {
        "largest_squares": "pairs.high_water",
    },
    "preconditioned metric": {
        "scale": "pairs.preconditioner_level",
        "length_errors": "pairs.length_errors",
    },
    "self-scaled model": {
        "scale": "self_scaled.level",
    },
    "Newton model": {
        "largest_gradient": "newton.largest_gradient",
        "nhev": "newton.nhev",
        "failed_curvature_steps": "newton.failed_escapes",
    },
}

#: The fields of ``Settings``, in the pickle of a ``TrustRegion``.
SETTINGS = {
    "bounds": "bounds",
    "model": "model",
    "memory": "memory",
    "solver": "solver",
    "scaling": "scaling",
    "preconditioner": "preconditioner",
    "storage": "storage",
    "hessian": "hessian",
    "uses_differences": "is_differenced",
    "radius_rule": "radius_rule",
    "initial_radius": "initial_radius",
    "gtol": "gtol",
    "ftol": "ftol",
}

#: The pairs that a ``HessianUpdate`` has not yet passed to its operator, in its pickle.
PENDING_PAIRS = {
    "pairs": "pairs",
    "first_product_length": "first_length",
    "last_product_length": "last_length",
    "step_was_rejected": "rejected",
    "awaits_first_product": "undecided",
}

#: The attributes of the torch optimizer, in its pickle.
TORCH_OPTIMIZER = {
    "_model": "_model",
    "_solver": "_solver",
    "_scaling": "_scaling",
    "_replicas": "_replicas",
    "_status": "_status",
}
