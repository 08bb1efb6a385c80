"""Quasi-Newton updates and gamma rules, on the pairs' coordinates or their Gram matrix.

A *pair* (s, y) is a step and the change of the gradient along it. A limited-memory matrix
B results from updating ``gamma*I`` with the latest pairs, the columns of S and Y. Outside
their span B is a multiple of I, and inside it B depends only on their inner products.
So nothing in this package touches a vector of length n.

On the coordinates of the pairs in an orthonormal basis, for any update formula:

- ``window.py`` runs the quasi-Newton recursion over the stored pairs.
- ``gamma.py`` has the rules that choose gamma, and the eigenvalue outside that span.

On the Gram matrix of the pairs, which is how ``minimize`` keeps them:

- ``pairs.py`` describes that matrix, and derives coordinates from it.
- ``compact_forms.py`` has the compact representations of L-BFGS and L-SR1, and the one
  that a user's type declares by the optional hook ``_compact_form_from_gram``. Where a
  form is valid, ``window.py`` uses it in place of the recursion.
- ``shifted_systems.py`` solves with ``B + shift*I`` for a positive definite form, by the
  Sherman-Morrison-Woodbury formula. ``minimize`` takes its steps from those solves.
"""
