"""Test problems, and contract checks for users' subclasses."""

from trsub.storage.public_names import publish as _publish
from trsub.testing.experiments import EXPERIMENTS, Experiment, paper_experiment
from trsub.testing.problems import Deblurring, Problem, deblurring, shifted_laplacian
from trsub.testing.quasi_newton_contract import check_quasi_newton
from trsub.testing.solver_contract import check_solver

__all__ = [
    "EXPERIMENTS",
    "Deblurring",
    "Experiment",
    "Problem",
    "check_quasi_newton",
    "check_solver",
    "deblurring",
    "paper_experiment",
    "shifted_laplacian",
]

_publish(__name__)
