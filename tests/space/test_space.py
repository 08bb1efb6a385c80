import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import trsub
from tests.arrays.conftest import place_named
from tests.space.runs import CENTRE, CURVATURES, N, descend, run_in
from trsub.solvers.problem.operand import Operand
from trsub.space import space_of
from trsub.space.library import library_of


@pytest.mark.parametrize(
    "kind", ["plain", "bounds", "sizes", "preconditioner", "both", "LSR1", "storage"]
)
def test_the_optimizer_runs_in_the_space(place, kind, as_on_a_gpu):
    x0, inverse = place.put(np.full(N, 3.0)), place.put(CURVATURES**-0.7)
    box = trsub.Box(place.put(np.zeros(N)), 5.0)
    settings = {
        "bounds": {"bounds": box},
        "sizes": {"scaling": place.put(CURVATURES**-0.4)},
        "preconditioner": {"preconditioner": place.put(np.diag(CURVATURES**-0.7))},
        "both": {"preconditioner": lambda v: inverse * v, "bounds": box},
        "LSR1": {"model": trsub.LSR1},
        "storage": {"storage": "float32", "bounds": box},
    }.get(kind, {})
    run = run_in(space_of("x0", x0, xp=place.xp), x0, **settings)
    expected = np.maximum(CENTRE, 0) if "bounds" in settings else CENTRE
    np.testing.assert_allclose(descend(place, run, 70), expected, atol=1e-4)
    assert (place.get(x0) == 3).all()


@pytest.mark.parametrize("unit", [1e-33, 1e33])
@pytest.mark.parametrize("kind", ["plain", "bounds", "preconditioner"])
@pytest.mark.parametrize("name", ["no_float64-32", "torch-32"])
def test_float32_runs_in_any_units(unit, kind, name):
    place = place_named(name)
    x0, P = place.put(np.full(N, 3.0)), place.put(np.diag(CURVATURES**-0.7 / unit))
    settings = {"bounds": {"bounds": [(-2, 5)]}, "preconditioner": {"preconditioner": P}}
    run = run_in(space_of("x0", x0, xp=place.xp), x0, **settings.get(kind, {}))
    np.testing.assert_allclose(descend(place, run, 70, unit), CENTRE, atol=1e-4)


def test_copies_of_a_run_go_on_alike(place):
    x0 = place.put(np.full(N, 3.0))
    run = run_in(space_of("x0", x0, xp=place.xp), x0)
    descend(place, run, 5)
    copies = [pickle.loads(pickle.dumps(run)), copy.deepcopy(run)]
    expected = descend(place, run, 8)
    for other in copies:
        np.testing.assert_array_equal(descend(place, other, 8), expected)


def test_a_sweep_makes_one_small_transfer(transfers):
    place = place_named("no_float64-32")
    v = place.put(np.arange(50_000) % 3)
    space = space_of("v", v, xp=place.xp)
    rows = space.rows(place.put(np.ones((2, 50_000))))

    def kernel(rows, v):
        return (v + v,), (rows.data @ v, v @ v), (space.largest(v), 0.1)

    with transfers() as sizes:
        (twice,), (products, squares), maxima = space.sweep(kernel, rows, v)
    assert sizes == [4]
    assert (list(products), squares, list(maxima)) == ([49_999] * 2, 83_331, [2, 0.1])
    assert place.get(twice).max() == 4


@pytest.mark.parametrize("unit", [1e-37, 1e-22, 1.0, 1e22, 3e38])
def test_norm_in_any_units(run_place, unit):
    place = run_place
    v = place.put(np.full(100, unit))
    space = space_of("v", v, xp=place.xp)
    assert space.norm(space.upload(v)) / unit == pytest.approx(10, rel=1e-6)


def test_integers_and_lists_get_the_default_float(place):
    xp = place.xp
    default = xp.zeros(1, device=place.device).dtype
    for x0 in (xp.asarray([1, 2], device=place.device), [1, 2]):
        space = space_of("x0", x0, xp=xp)
        expected = xp.zeros(1).dtype if isinstance(x0, list) else default
        assert space.give(space.take("x0", x0)[0]).dtype == expected


def test_tensors_are_detached_and_copied():
    torch = pytest.importorskip("torch")
    x0 = torch.ones(2, 3, requires_grad=True)
    space = space_of("x0", x0, xp=torch)
    x = space.restore(space.take("x0", x0)[0])
    x += 1
    assert not x.requires_grad
    assert (x0 == 1).all()
    with pytest.raises(TypeError, match=r"x0 .* NumPy cannot read.*xp="):
        space_of("x0", x0)


def test_errors_name_xp():
    with pytest.raises(TypeError, match=r"g .* NumPy cannot read.*xp="):
        trsub.solve(np.eye(2), place_named("device1-64").put([1, 2]), 1.0)
    with pytest.raises(TypeError, match="xp is 'torch'; pass the module"):
        space_of("x0", [1.0], xp="torch")


def test_importing_trsub_imports_no_other_library():
    names = "{'torch', 'jax', 'array_api_compat'}"
    script = f"import sys, trsub; sys.exit(bool({names} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


Z = np.array([[1 + 2j, 3 - 4j], [5j, 6]])
PAIRS = [1, 2, 3, -4, 0, 5, 6, 0]
HERMITIAN = np.outer(Z, Z.conj()) + np.eye(4)


def check_pairs(put, get, xp, operators):
    with pytest.raises(ValueError, match="x0 is complex"):
        space_of("x0", put(Z), xp=xp)
    space = space_of("x0", put(Z), xp=xp, allow_complex=True)
    x, _ = space.take("x0", put(Z))
    assert (space.n, get(x).tolist()) == (8, PAIRS)
    np.testing.assert_array_equal(get(space.give(x)), Z)
    assert get(space.take("g", put(Z.real))[0]).tolist() == [1, 0, 3, 0, 0, 0, 6, 0]
    assert get(space.broadcast("sizes", [1, 2])).tolist() == [1, 1, 2, 2] * 2
    assert get(space.broadcast("lower", 1 + 2j)).tolist() == [1, 2] * 4
    for B in [put(HERMITIAN), *operators]:
        product = get(space.restore(Operand(B, space.layout, space.ranks) @ x))
        np.testing.assert_allclose(product.ravel(), HERMITIAN @ Z.ravel(), rtol=1e-6)
    for B in (put(2 * np.eye(4)), put(2 * np.eye(8)), lambda v: 2 * v):
        assert (get(Operand(B, space.layout, space.ranks) @ x) / 2).tolist() == PAIRS
    with pytest.raises(ValueError, match="not symmetric"):
        Operand(put(np.outer(Z, Z)), space.layout, space.ranks)


def test_complex_arrays_are_real_pairs(place, as_on_a_gpu):
    check_pairs(place.put, place.get, place.xp, [])


def test_complex_numpy_arrays_are_real_pairs():
    operators = [scipy.sparse.csr_array(HERMITIAN), aslinearoperator(HERMITIAN)]
    check_pairs(np.array, np.array, None, operators)


def test_an_array_on_another_device_is_asked_to_copy_itself_to_the_host(monkeypatch):
    xp = pytest.importorskip("array_api_strict")
    array = xp.asarray([1.0, 2.0], device=xp.Device("device1"))

    def export_from_a_gpu(self, *, dl_device=None, **options):
        if dl_device != (1, 0):  # DLPack's name for the CPU
            raise BufferError("The array is on a GPU.")
        return np.array([1.0, 2.0]).__dlpack__(**options)

    download = library_of(xp, array).download
    monkeypatch.setattr(type(array), "__dlpack__", export_from_a_gpu)
    if np.lib.NumpyVersion(np.__version__) >= "2.1.0":
        assert download(array).tolist() == [1, 2]
    else:
        with pytest.raises(TypeError, match=r"upgrade to NumPy 2\.1"):
            download(array)
