"""The kinds of A and b that are taken, and those that are refused."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.oracles import read_only
from tests.solvers.least_squares.problems import BySVD, noisy
from trsub import solve_least_squares

MATRIX = np.random.default_rng(0).integers(-9, 9, (7, 5))
DATA = np.arange(7)


def assert_right(found, A, b, radius):
    assert found.converged
    assert BySVD(A, np.ravel(b)).error(found.step, radius=radius) < 1e-4


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.float32,
        np.asfortranarray,
        pytest.param(lambda a: read_only(a.astype(float)), id="read_only"),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    ],
)
def test_ordinary_arrays(convert):
    found = solve_least_squares(convert(MATRIX), convert(DATA), np.float32(0.25))
    assert_right(found, MATRIX, DATA, 0.25)
    assert (found.step.shape, found.step.dtype) == ((5,), np.float64)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        scipy.sparse.csr_matrix,
        scipy.sparse.lil_array,
        aslinearoperator,
        lambda A: pylops.MatrixMult(A, dtype=A.dtype),
    ],
)
@pytest.mark.parametrize("A", [MATRIX * 1.0, MATRIX + 1j * MATRIX[::-1]])
@pytest.mark.parametrize("b", [DATA, DATA + 2j, DATA[:, None]])
def test_real_and_complex_operators(convert, A, b):
    found = solve_least_squares(convert(A), b, 0.25)
    assert_right(found, A, b, 0.25)
    assert found.step.shape == (5, *b.shape[1:])
    assert found.step.dtype == np.result_type(A, b)


def test_operators_whose_type_misleads(rng):
    b = rng.standard_normal(6) + 1j * rng.standard_normal(6)
    derivative = pylops.FirstDerivative(6)  # would drop an imaginary part
    assert_right(solve_least_squares(derivative, b, 1), derivative.todense(), b, 1)
    said_to_be_real = LinearOperator((6, 6), b.__mul__, b.conj().__mul__, dtype=float)
    for data in (b.real, b[::-1]):
        assert_right(solve_least_squares(said_to_be_real, data, 1), np.diag(b), data, 1)


def test_a_real_model_with_complex_data(rng):
    A, x = pylops.signalprocessing.FFT(16, real=True), rng.standard_normal(16)
    found = solve_least_squares(A, A @ x, np.linalg.norm(x) / 2)
    assert found.step.dtype == np.float64
    assert found.step == pytest.approx(x / 2)
    # This one has a real dtype, but is not a real matrix.
    kept = [0, 1, 5]
    A = pylops.Restriction(16, kept, dtype=complex) @ pylops.signalprocessing.FFT(16)
    b, rows = A @ x, np.fft.fft(np.eye(16), norm="ortho")[kept]
    found = solve_least_squares(A.toreal(forw=False), b, 0.5)
    assert_right(found, np.vstack([rows.real, rows.imag]), [b.real, b.imag], 0.5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_step_has_the_dims_of_the_operator(dtype, rng):
    A = pylops.Restriction((4, 6, 2), [0, 2, 5], axis=1, dtype=dtype)
    A, b = A @ pylops.FirstDerivative((4, 6, 2), 0, dtype=dtype), rng.random((4, 3, 2))
    for data, shape in ((b, (4, 6, 2)), (b.ravel(), (48,))):
        found = solve_least_squares(A, data, 1)
        assert found.step.shape == shape
        assert_right(found, A.todense().astype(float), b, 1)
    with pytest.raises(ValueError, match=r"dimsd \(4, 3, 2\)"):
        solve_least_squares(A, b.T, 1)


def test_long_sums_in_single_precision_pass_the_dot_test():
    A = LinearOperator(
        (300_000,) * 2,
        lambda v: np.cumsum(v, dtype=np.float32),
        lambda u: np.cumsum(u[::-1], dtype=np.float32)[::-1],
    )
    assert solve_least_squares(A, np.ones(300_000), 1e-6).converged


def test_a_single_precision_filter_limits_what_is_called_converged():
    h = np.outer(np.hanning(7), np.hanning(7)).astype(np.float32)
    A = pylops.signalprocessing.Convolve2D((10, 12), h, (3, 3), dtype="float32")
    dense, rng = A.matmat(np.eye(120)), np.random.default_rng(7)
    b = noisy(rng, dense @ rng.standard_normal(120), 0.02)[0]
    radii = np.geomspace(5, 200, 12)
    solutions = solve_least_squares(A, b, radii)
    assert solutions[0].converged
    for found, radius in zip(solutions, radii, strict=True):
        if found.converged:
            assert_right(found, dense, b, radius)


@pytest.mark.parametrize("b", [DATA * 1.0, DATA + 1j])
def test_an_operator_may_overwrite_its_input_and_its_last_output(b):
    def careless(matrix):
        output = np.empty(len(matrix))

        def product(v):
            np.matmul(matrix, v, out=output)
            v[:] = np.nan
            return output

        return product

    A = LinearOperator((7, 5), careless(MATRIX), careless(MATRIX.T), dtype=float)
    given = b.copy()
    assert_right(solve_least_squares(A, given, 0.25), MATRIX, b, 0.25)
    assert (given == b).all()


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda A: A.T,
        lambda A: 1.001 * A.conj().T,
        lambda A: 0 * A.T,
        lambda A: np.diag([1, 1, 1, 1, 0]) @ A.conj().T,
    ],
)
def test_an_adjoint_that_is_not_that_of_A(wrong, unit):
    A = unit * (MATRIX + 1j * MATRIX[::-1])
    with pytest.raises(ValueError, match="not the adjoint"):
        solve_least_squares(LinearOperator(A.shape, A.dot, wrong(A).dot), DATA, 1)


def test_nan_in_a_late_product():
    calls = iter(range(99))
    A = LinearOperator(
        (7, 5), lambda v: MATRIX @ v * (1 if next(calls) < 4 else np.nan), MATRIX.T.dot
    )
    with pytest.raises(ValueError, match="The product A @ v contains NaN"):
        solve_least_squares(A, DATA, 1)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"radius": None}, TypeError, "exactly one of radius"),
        ({"residual": 1}, TypeError, "exactly one of radius"),
        ({"radius": [1, -1]}, ValueError, "radius is negative"),
        ({"radius": None, "residual": np.nan}, ValueError, "residual is nan"),
        ({"radius": [[1]]}, ValueError, "radius has shape"),
        ({"radius": "1"}, TypeError, "radius holds"),
        ({"tol": 0}, ValueError, "tol is 0"),
        ({"max_matvecs": 4}, ValueError, "max_matvecs is 4"),
        ({"max_bytes": -1}, ValueError, "max_bytes is -1"),
        ({"progress": "dots"}, ValueError, "progress is 'dots'"),
        ({"b": DATA[:5]}, ValueError, "A has 7 rows"),
        ({"b": DATA + np.inf}, ValueError, "b contains NaN or inf"),
        ({"A": MATRIX + np.inf}, ValueError, "^A contains NaN or inf"),
        ({"A": DATA}, ValueError, "A has shape"),
        ({"A": np.empty((7, 0))}, ValueError, "A has shape"),
        ({"A": MATRIX.dot}, TypeError, "no adjoint"),
        ({"A": LinearOperator((7, 5), MATRIX.dot)}, TypeError, "no adjoint"),
    ],
)
def test_bad_input(change, error, text):
    with pytest.raises(error, match=text):
        solve_least_squares(**{"A": MATRIX, "b": DATA, "radius": 1} | change)


class ForwardOnly(pylops.LinearOperator):
    def __init__(self):
        super().__init__(dtype=float, shape=MATRIX.shape)

    def _matvec(self, v):
        return MATRIX @ v


@pytest.mark.parametrize(
    "A",
    [
        ForwardOnly(),
        2 * ForwardOnly(),
        pylops.Identity(7) @ ForwardOnly(),
        pylops.FunctionOperator(MATRIX.dot, 7, 5),
    ],
)
def test_a_pylops_operator_without_an_adjoint(A):
    with pytest.raises(TypeError, match=r"A has no adjoint.*_rmatvec"):
        solve_least_squares(A, DATA, radius=1)


def test_an_attribute_error_in_the_users_adjoint_reaches_the_caller():
    class Mistaken(ForwardOnly):
        def _rmatvec(self, u):
            return self.Op.T @ u

    with pytest.raises(AttributeError, match="Op"):
        solve_least_squares(Mistaken(), DATA, radius=1)
