import numpy as np
import pytest
import scipy.sparse

import trsub
from tests.problems import laplacian_with_penalty

FORMS = pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
PENALIZED = laplacian_with_penalty(50, 1e12).toarray()


@FORMS
@pytest.mark.parametrize("half", [np.tril, np.triu])
def test_a_triangle_is_refused_with_advice_that_works(form, half):
    B, g = half(PENALIZED), np.ones(50)
    with pytest.raises(ValueError, match=r"triangular.*B \+ B.T less the diagonal"):
        trsub.solve(form(B), g, 1.0)
    np.testing.assert_array_equal(B + B.T - np.diag(B.diagonal()), PENALIZED)


@FORMS
def test_large_rows_do_not_hide_the_asymmetry_of_small_ones(form):
    B = PENALIZED.copy()
    B[10, 30] = 0.5
    with pytest.raises(ValueError, match=r"not symmetric; .*\(B \+ B.T\) / 2"):
        trsub.solve(form(B), np.ones(50), 1.0)


@FORMS
def test_rounding_errors_are_no_asymmetry(form, rng):
    Q = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    B = Q.T @ (Q @ np.diag(np.arange(30.0) % 3) @ Q.T) @ Q  # some rows are only noise
    assert (B != B.T).any()
    assert trsub.solve(form(B), np.ones(30), 1.0).converged
