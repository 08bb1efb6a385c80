"""Test problems, and contract checks for users' subclasses."""

from trsub.testing.experiments import EXPERIMENTS, Experiment, Problem, paper_experiment
from trsub.testing.quasi_newton_contract import check_quasi_newton

__all__ = [
    "EXPERIMENTS",
    "Experiment",
    "Problem",
    "check_quasi_newton",
    "paper_experiment",
]
