"""The LSTRS method of Rojas, Santos and Sorensen."""

from trsub.solvers.lstrs.solver import LSTRS

__all__ = ["LSTRS"]
