"""Examines f around one point, by extra evaluations: its Hessian, or its kinks.

All of this is dense in the number of variables, and works on NumPy arrays. Each
procedure is a generator, so that it need not call f itself; see ``samples.py``.

Terms
-----
step
    A displacement v from x, for a finite difference. The steps are the rows of V.
curvature
    The second difference ``v'Hv`` along a step. It is not divided by ``v'v``, and so has
    the units of f. The *target* is the curvature that the steps are scaled to have.
size
    A typical magnitude of a variable, in its own units.
held
    A variable is held if its bound is active: f would decrease beyond the bound.
singular
    A step is singular if no positive curvature can be measured along it, because f is
    constant, concave, of higher order, or not smooth there.
flat
    A singular step is flat if f stays constant over a distance like the sizes. The
    variables that take part in it are *undetermined*.
"""
