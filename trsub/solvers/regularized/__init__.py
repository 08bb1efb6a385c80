"""The regularized subproblem, solved as a trust-region subproblem of unknown radius.

For ``weight > 0`` and ``power > 2``, the problem is to minimize

    m(p) = g'p + p'Bp/2 + weight/power * ||p||**power.

A step p is a global minimizer if and only if ``B + sigma*I`` is positive semidefinite and

    (B + sigma*I) p = -g,        sigma = weight * ||p||**(power - 2).

So p also solves the trust-region subproblem with the radius ``||p||``, for the same
multiplier sigma. The two problems have the same secular equation and the same hard case,
and the trust-region solvers do all the work once that radius is known.

- ``term.py`` has the regularization term, and the minimizer in one variable.
- ``radius.py`` finds the radius by the secant method, with any trust-region solver.
- ``diagonal.py`` does so in an eigenbasis, with the case handlers of OBS.
- ``krylov.py`` lets SSM change its radius in each iteration, so that one run is enough.
- ``general.py`` chooses between SSM and factoring, for a B that is not compact.
- ``solver.py`` has ``solve_regularized``.

Cartis, Gould and Toint, "Adaptive cubic regularisation methods for unconstrained
optimization. Part I", Mathematical Programming 127, 2011, Theorem 3.1. For other powers:
Gould, Robinson and Thorne, "On solving trust-region and other regularised subproblems in
optimization", Mathematical Programming Computation 2, 2010.
"""
