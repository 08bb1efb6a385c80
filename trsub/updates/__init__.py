"""Quasi-Newton updates and gamma rules, on the pairs' coordinates or their Gram matrix.

A *pair* (s, y) is a step and the change of the gradient along it. A limited-memory matrix
B results from updating ``gamma*I`` with the latest pairs, the columns of S and Y. Outside
their span B stays ``gamma*I``, and inside it B depends only on their inner products. So
nothing in this package touches a vector of length n.

On the coordinates of the pairs in an orthonormal basis, for any update formula:

- ``window.py`` runs the quasi-Newton recursion over the stored pairs.
- ``gamma.py`` has the rules that choose gamma.

On the Gram matrix of the pairs, which is how ``minimize`` keeps them:

- ``pairs.py`` describes that matrix, and derives coordinates from it.
- ``compact_forms.py`` has the compact representations of L-BFGS and L-SR1.
"""
