"""The limited-memory quasi-Newton model, which is built from a few pairs (s, y).

``model.py`` holds the model, and calls these parts:

- ``memory.py`` stores the gradient, the pairs, and their Gram matrix.
- ``metric.py`` defines the inner product of that Gram matrix. ``diagonal.py`` and
  ``preconditioned.py`` implement it.
- ``formulas.py`` computes a step from the Gram matrix alone. ``self_correcting.py`` holds
  the default formula.
- ``scaling.py`` learns the typical sizes of the variables.
- ``final.py`` builds the operators ``model`` and ``hess_inv`` of the result, the latter
  with ``preconditioned_inverse.py`` if there is a preconditioner.
"""
