import pickle
import subprocess
import sys

import numpy as np
import pytest

import trsub
from tests.arrays.conftest import place_named
from trsub.space import space_of

N = 12
WEIGHTS, TARGET = np.geomspace(1, 300, N), np.linspace(-1, 2, N)


def bowl(put, weights=WEIGHTS, target=TARGET):
    """Return a separable function, whose minimizer in a box is the clipped target."""
    weights, target = put(weights), put(target)

    def fun(x):
        error = x - target
        return (weights * error) @ (error + error**3), weights * (
            2 * error + 4 * error**3
        )

    return fun


def variants(put):
    inverse = put(1 / np.sqrt(WEIGHTS))
    return {
        "default": {},
        "bounds": {"bounds": trsub.Box(put(np.zeros(N)), 1.5)},
        "sizes": {"scaling": inverse},
        "preconditioner": {"preconditioner": lambda v: inverse * v},
        "both": {"preconditioner": lambda v: inverse * v, "bounds": [(0, 1.5)] * N},
        "LSR1": {"model": trsub.LSR1},
        "OBS": {"solver": trsub.OBS(), "storage": "float32"},
        "self-scaled": {"model": trsub.SelfScaledBFGS},
    }


def minimized(place, variant, **options):
    options |= variants(place.put)[variant]
    x0 = place.put(np.full(N, 0.5))
    return trsub.minimize(bowl(place.put), x0, jac=True, xp=place.xp, **options)


@pytest.mark.parametrize("variant", variants(np.array))
def test_the_minimizer_is_found_on_the_device(run_place, variant):
    seen = []
    result = minimized(run_place, variant, callback=seen.append)
    expected = TARGET.clip(0, 1.5) if variant in ("bounds", "both") else TARGET
    assert result.success
    np.testing.assert_allclose(run_place.get(result.x), expected, atol=2e-4)
    np.testing.assert_array_equal(run_place.get(seen[-1]), run_place.get(result.x))
    assert run_place.get(result.jac).shape == (N,)
    assert type(result.fun) is float


@pytest.mark.parametrize("variant", sorted(variants(np.array).keys() - {"OBS"}))
def test_the_iterates_are_those_of_numpy(variant):
    place, options = place_named("device1-64"), variants(np.array)[variant]
    expected = trsub.minimize(bowl(np.array), [0.5] * N, jac=True, maxiter=14, **options)
    result = minimized(place, variant, maxiter=14)
    np.testing.assert_allclose(place.get(result.x), expected.x, atol=1e-8)


@pytest.mark.parametrize("name", ["torch-32", "jax-32", "device1-64"])
@pytest.mark.parametrize(
    "variant", ["default", "bounds", "preconditioner", "self-scaled"]
)
def test_a_checkpoint_resumes_bit_for_bit(name, variant, tmp_path):
    place, path = place_named(name), tmp_path / "run"
    minimized(place, variant, maxiter=6, checkpoint=path)
    resumed = minimized(place, variant, maxiter=15, checkpoint=path)
    whole = minimized(place, variant, maxiter=15)
    np.testing.assert_array_equal(place.get(resumed.x), place.get(whole.x))


@pytest.mark.parametrize(
    "variant", ["default", "bounds", "preconditioner", "self-scaled"]
)
def test_a_usual_iteration_makes_at_most_four_small_transfers(variant, transfers):
    place = place_named("device1-64")
    for n in (700, 1400) if variant == "self-scaled" else (3000, 9000):
        weights, marks = np.geomspace(1, 1e4, n), []
        fun = bowl(place.put, weights, np.sin(np.arange(n)))
        inverse = place.put(weights**-0.3)
        options = {
            "bounds": {"bounds": trsub.Box(-0.9, 0.9), "memory": 10},
            "preconditioner": {"preconditioner": lambda v, d=inverse: d * v},
            "self-scaled": {"model": trsub.SelfScaledBFGS},
        }.get(variant, {})
        with transfers() as sizes:
            trsub.minimize(
                fun,
                place.put(np.full(n, 0.1)),
                jac=True,
                xp=place.xp,
                maxiter=35,
                callback=lambda x, marks=marks, sizes=sizes: marks.append(len(sizes)),
                **options,
            )
        assert len(marks) == 35
        assert 0 < np.percentile(np.diff(marks), 70) <= (2 if variant == "default" else 4)
        assert max(sizes) <= 23**2 + 1  # a Gram matrix and a count


@pytest.mark.parametrize("changes", [0, 3, 400, 2500])
def test_a_change_of_the_mask_changes_the_gram_matrix(quick_place, changes, as_on_a_gpu):
    rng, put = np.random.default_rng(changes), quick_place.put
    rows, old = rng.normal(size=(23, 4000)), rng.integers(2, size=4000).astype(float)
    new, chosen = (
        old.copy(),
        np.append(rng.permutation(4000)[:changes], [0, 3999][:changes]),
    )
    chosen = chosen.astype(int)
    new[chosen] = 1 - old[chosen]
    space = space_of("x0", put(old), xp=quick_place.xp)
    change = space.gram_change(space.rows(put(rows)), put(old), put(new))
    expected = (rows * (new - old)) @ rows.T
    np.testing.assert_allclose(change, expected, atol=3e3 * quick_place.eps)


@pytest.mark.parametrize("n", [64, 75])
def test_products_of_long_rows_in_blocks(n, monkeypatch, as_on_a_gpu):
    monkeypatch.setattr("trsub.space.device._BATCHED_ENTRIES", 1)
    place, rng = place_named("torch-64"), np.random.default_rng(0)
    A, v, w = rng.normal(size=(5, n)), rng.normal(size=n), rng.normal(size=5)
    rows = space_of("x0", place.put(v), xp=place.xp).rows(place.put(A))
    np.testing.assert_allclose(rows.times(place.put(v)), A @ v)
    np.testing.assert_allclose(rows.combined(place.put(w)), w @ A)


@pytest.mark.parametrize("name", ["torch-64", "torch-32", "jax-32"])
def test_automatic_gradients_of_real_and_complex_arrays(name):
    place = place_named(name)
    xp = place.xp
    for target in (np.array([[1.0, 2.0]]), np.array([[1 + 2j, -1j]])):
        result = trsub.minimize(
            lambda x, t: xp.sum(xp.abs(x - t) ** 2),
            place.put(0 * target),
            args=(place.put(target),),
            jac="auto",
            xp=xp,
            maxiter=0,
        )
        np.testing.assert_allclose(place.get(result.jac), -2 * target, rtol=1e-6)


def test_jax_with_bounds_and_a_checkpoint(tmp_path, as_on_a_gpu):
    place = place_named("jax-32")
    target = place.put([-1, 0.5, 2])
    options = {"jac": "auto", "xp": place.xp, "bounds": [(0, 1)], "memory": 1}
    for maxiter in (2, 50):
        result = trsub.minimize(
            lambda x: place.xp.cosh(x - target).sum(),
            place.put([0.3, 0.1, 0.2]),
            checkpoint=tmp_path / "run",
            maxiter=maxiter,
            **options,
        )
    assert result.success
    np.testing.assert_allclose(place.get(result.x), [0, 0.5, 1], atol=1e-3)


def test_torch_differentiates_under_no_grad_and_steps_back_from_nan():
    torch = pytest.importorskip("torch")

    def fun(x):
        x *= 1
        return (x - 0.01 * x.log()).sum() if x.min() > 0 else float("nan")

    x0 = torch.tensor([3.0, 0.5], dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        result = trsub.minimize(fun, x0, jac="auto", xp=torch)
    np.testing.assert_allclose(result.x, 0.01, rtol=1e-4)
    assert x0.grad is None


@pytest.mark.parametrize("jac", [None, "auto"])
def test_ask_and_tell(jac):
    place = place_named("torch-64")
    fun = bowl(place.put)
    run = trsub.TrustRegion(place.put(np.zeros(N)), xp=place.xp, jac=jac)
    while run.status is None:
        f, g = fun(run.ask())
        run.tell(f) if jac else run.tell(f, g)
        run = pickle.loads(pickle.dumps(run)) if run.nit == 5 else run
    np.testing.assert_allclose(place.get(run.x), TARGET, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": None}, "finite differences need NumPy"),
        ({"xp": None}, "numpy has no automatic differentiation; pass xp"),
        ({"fun": lambda x: x.sum().item()}, "cannot trace"),
        ({"fun": lambda x: x}, "must return one number"),
        ({"fun": lambda x: (x.sum(), x)}, "pass jac=True"),
        ({"fun": lambda x: (x, x), "jac": True}, "must return one number"),
        ({"hess": lambda x: x}, "Hessian"),
    ],
)
def test_errors(options, message):
    torch = pytest.importorskip("torch")
    given = {"fun": lambda x: x @ x, "x0": torch.ones(3), "jac": "auto", "xp": torch}
    with pytest.raises((TypeError, ValueError), match=message):
        trsub.minimize(**given | options)


def test_importing_trsub_imports_neither_torch_nor_jax():
    code = "import sys, trsub; assert not {'torch', 'jax'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
