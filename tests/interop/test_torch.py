import copy
import io
import json
import math

import numpy as np
import pytest
import scipy.optimize
import torch

import trsub
from tests.arrays.conftest import use_device_path
from tests.interop.torch_helpers import START, assert_near, leaf, train
from tests.optimize.functions import rosenbrock_value as rosen
from trsub.torch import TrustRegion

MODELS = [trsub.LBFGS, trsub.LSR1, trsub.SelfScaledBFGS]


@pytest.fixture(params=["by NumPy", "as on a GPU"])
def either_path(request, monkeypatch):
    """Let NumPy do the optimizer's work, as for small networks on the CPU, or torch."""
    if request.param == "as on a GPU":
        use_device_path(monkeypatch)


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_takes_the_arguments_of_lbfgs_and_reaches_the_last_digits(model, dtype):
    x = leaf(dtype=dtype)
    optimizer = TrustRegion(
        [x],
        lr=0.1,
        max_iter=50,
        max_eval=60,
        history_size=30,
        tolerance_grad=0,
        tolerance_change=-1,
        line_search_fn="strong_wolfe",
        model=model,
    )
    train(optimizer, lambda: 1e-12 * rosen(x), 8)
    assert_near(x.abs(), 1, atol=1e3 * torch.finfo(dtype).eps)
    assert x.dtype == dtype


def test_a_step_returns_the_first_loss_and_keeps_its_limits():
    x = leaf()
    optimizer, first = TrustRegion([x], max_iter=7), rosen(x).item()

    def closure():  # without zero_grad
        loss = rosen(x)
        loss.backward()
        return loss

    assert optimizer.status is None
    assert optimizer.step(closure).item() == first
    assert (optimizer.status, optimizer.state[x]["n_iter"]) == (trsub.Status.MAXITER, 7)
    calls, optimizer.param_groups[0]["max_eval"] = optimizer.state[x]["func_evals"], 3
    assert len(train(optimizer, lambda: rosen(x))) == 3
    assert optimizer.status is trsub.Status.MAXFEV
    assert optimizer.state_dict()["state"][0]["func_evals"] == calls + 3
    optimizer.param_groups[0].update(max_eval=None, tolerance_change=1e9)
    train(optimizer, lambda: rosen(x))
    assert optimizer.status is trsub.Status.CONVERGED


@pytest.mark.parametrize(("max_iter", "steps"), [(24, 1), (3, 8), (1, 24)])
@pytest.mark.parametrize("memory", [None, 14])
def test_the_iterates_are_those_of_minimize_however_they_are_split(
    max_iter, steps, memory
):
    x, pairs = leaf(), 2 * len(START) + 2  # which is minimize's default
    optimizer = TrustRegion([x], max_iter, max_eval=99, history_size=pairs, memory=memory)
    train(optimizer, lambda: rosen(x), steps)
    options = {"memory": memory, "scaling": None if memory else "auto", "maxiter": 24}
    fun, jac = scipy.optimize.rosen, scipy.optimize.rosen_der
    assert_near(x, trsub.minimize(fun, START, jac=jac, **options).x, atol=1e-6)


def test_the_default_is_that_of_a_history_of_100_and_not_plain_lbfgs():
    def losses(**options):
        x = leaf()
        return train(TrustRegion([x], **options), lambda: rosen(x))

    assert losses() == losses(history_size=100)
    assert losses() != losses(memory=100) == losses(model=trsub.LBFGS)


def test_only_the_default_model_learns_a_scaling_and_so_leaves_the_least_norm():
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(20, 30, generator=generator).double() * torch.logspace(0, 2, 30)
    least = A.pinverse().sum(dim=1)

    def distance(**options):
        x = leaf([0.0] * 30)
        train(TrustRegion([x], 300, **options), lambda: (A @ x - 1).square().sum())
        assert_near(A @ x, 1)
        return (x - least).norm() / least.norm()

    assert max(distance(scaling=None), distance(memory=100)) < 1e-6
    assert distance() == distance(scaling="auto") > 1e-4


def test_a_solver_gives_the_iterates_that_it_gives_in_minimize():
    x, y = leaf(), leaf()
    options = {"model": trsub.LSR1, "scaling": None, "memory": 4}
    train(TrustRegion([y], 12, max_eval=99, **options), lambda: rosen(y))
    options["solver"] = trsub.ShapeChanging()
    train(TrustRegion([x], 12, max_eval=99, **options), lambda: rosen(x))
    fun, jac = scipy.optimize.rosen, scipy.optimize.rosen_der
    assert_near(x, trsub.minimize(fun, START, jac=jac, maxiter=12, **options).x, 1e-6)
    assert (x - y).abs().max() > 1e-3


def test_groups_with_frozen_unused_complex_sparse_and_strided_parameters():
    table = torch.nn.Embedding(4, 2, sparse=True, dtype=torch.float64)
    z, unused, empty = leaf([1j, 2], torch.complex128), leaf([5.0]), leaf([])
    frozen, single = torch.ones(2), leaf([0.0], torch.float32)
    strided = torch.zeros(3, 2, dtype=torch.float64).T.requires_grad_()
    target, row = torch.arange(6.0).view(2, 3), table.weight[0].tolist()
    groups = [[frozen, z, unused, empty], [table.weight, strided, single]]
    optimizer = TrustRegion([{"params": group} for group in groups])

    def loss():
        errors = z.conj() - (1 + 2j), table(torch.tensor([2])) - 3, strided - target
        return sum(e.abs().square().sum() for e in (*errors, single - frozen))

    train(optimizer, loss, 2)
    for x, expected in [
        (z, 1 - 2j),
        (table.weight[2], 3),
        (strided, target),
        (single, 1),
    ]:
        assert_near(x, expected, atol=1e-5)
    assert (unused.item(), unused.grad, table.weight[0].tolist()) == (5, None, row)
    assert frozen.tolist() == [1, 1]


def test_a_lazy_module_gets_its_shape_in_the_first_step():
    net = torch.nn.LazyLinear(1, bias=False)
    train(TrustRegion(net.parameters()), lambda: (net(torch.eye(2)) - 3).square().sum())
    assert_near(net.weight, 3, atol=1e-5)


def test_a_state_saved_right_after_new_bounds_keeps_them():
    x = leaf([0.0])
    optimizer, loaded = TrustRegion([x], bounds=(0, 5)), TrustRegion([x])
    train(optimizer, lambda: (x - 9).square().sum())
    optimizer.param_groups[0]["bounds"] = (0, 1)
    loaded.load_state_dict(optimizer.state_dict())
    assert train(loaded, lambda: (x - 9).square().sum()) == [64]


def test_half_precision_parameters_are_trained():
    x = leaf([0.0, 5.0], torch.bfloat16)
    train(TrustRegion([x], max_iter=2), lambda: (x.float() - 1.5).square().sum(), 9)
    assert x.tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 1), [0, 1, 1]),
        ((None, None), [-1, 2, 3]),
        ((None, 1), [-1, 1, 1]),
        ([(0, 1)], [0, 1, 1]),
        (trsub.Box(lower=0), [0, 2, 3]),
        (trsub.Box(upper=torch.tensor([-2, 1, 9])), [-2, 1, 3]),
        ([(0, 1), None], [0, 1, 3]),
        ([(None, torch.tensor([-3, 0])), (4, None)], [-3, 0, 4]),
        ([(None, 0), (1, 1), (0, 2)], [-1, 1, 2]),
        (np.array([(0, 1), (0, 1), (0, 2)]), [0, 1, 2]),
        (scipy.optimize.Bounds([0, 0, 0], [1, 1, 2]), [0, 1, 2]),
    ],
)
def test_forms_of_bounds(bounds, expected):
    a, b, target = leaf([9.0, -9.0]), leaf([[0.5]]), torch.tensor([-1, 2, 3])
    optimizer = TrustRegion([a, b], bounds=bounds)
    train(optimizer, lambda: (torch.cat([a, b[0]]) - target).square().sum(), 2)
    assert_near(torch.cat([a, b[0]]), expected)


def test_changing_batches_in_a_box_end_where_scipy_does(either_path):
    generator = torch.Generator().manual_seed(0)
    x, free = leaf([2.0] * 300), leaf([0.0])
    optimizer = TrustRegion([{"params": [x], "bounds": (0, 0.1)}, {"params": [free]}], 4)

    def loss():
        assert 0 <= x.min() <= x.max() <= 0.1
        return (A @ x + free - b).square().sum()

    for steps in (1, 1, 1, 1, 1, 1, 25):
        A, b = torch.randn(600, 301, generator=generator).double().split(300, dim=1)
        b = b[:, 0]
        train(optimizer, loss, steps)
    sides = [0] * 300 + [-np.inf], [0.1] * 300 + [np.inf]
    best = scipy.optimize.lsq_linear(np.c_[A, np.ones(600)], b, sides, method="bvls")
    assert_near(torch.cat([x, free]), best.x, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", ["nan", "gradient", ValueError, KeyboardInterrupt])
def test_a_fault_leaves_the_best_point_and_allows_further_steps(model, fault):
    x, good = leaf(), []
    optimizer = TrustRegion([x], model=model)

    def loss():
        if len(good) < 6:
            good.append(rosen(x).item())
            return rosen(x)
        if not isinstance(fault, str):
            raise fault
        return rosen(x) * math.nan if fault == "nan" else (x - x.detach()).sqrt().sum()

    if isinstance(fault, str):
        train(optimizer, loss)
    else:
        with pytest.raises(fault):
            train(optimizer, loss)
        assert optimizer.state_dict()["run"] is not None
    assert rosen(x).item() == min(good)
    if x.grad is not None:
        assert_near(x.grad, scipy.optimize.rosen_der(x.detach().numpy()))
    assert train(optimizer, lambda: rosen(x), 8)
    assert_near(x.grad, 0, atol=1e-6)  # at either of its two minima


def test_nan_on_entry_changes_nothing():
    x, twin = leaf(), leaf()
    optimizer = TrustRegion([x], 5)
    for _ in range(2):
        assert math.isnan(*train(optimizer, lambda: rosen(x) * math.nan))
        assert optimizer.status is trsub.Status.NOT_FINITE_AT_START
        with pytest.warns(RuntimeWarning, match="gradient is not finite"):
            train(optimizer, lambda: (x - x.detach()).sqrt().sum())
        train(optimizer, lambda: rosen(x))
    train(TrustRegion([twin], 5), lambda: rosen(twin), 2)
    assert torch.equal(x, twin)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_steps_after_the_end_are_cheap_until_something_changes(model, dtype):
    x, shift = leaf(dtype=dtype), torch.zeros(())
    optimizer, weights = TrustRegion([x], model=model), torch.arange(1, 7)

    def loss():
        return (weights * (torch.exp(x - shift) - 3 * x)).sum()

    train(optimizer, loss, 30)
    assert len(train(optimizer, loss, 5)) == 5
    shift += 1
    train(optimizer, loss)
    assert_near(x, math.log(3) + 1, atol=1e-3)
    train(optimizer, loss, 30)
    x.data[2] = 0.0
    train(optimizer, loss)
    assert_near(x, math.log(3) + 1, atol=1e-3)


def test_steps_with_a_wrong_gradient_say_so_and_become_cheap():
    x = leaf()
    optimizer = TrustRegion([x], max_eval=99)

    def loss():
        return 2 * (x @ x).detach() - x @ x

    train(optimizer, loss, 2)
    assert len(train(optimizer, loss, 3)) == 3
    assert optimizer.status is trsub.Status.WRONG_GRADIENT


def test_a_tiny_radius_does_not_delay_progress_on_a_new_loss():
    x = leaf([0.7])
    optimizer = TrustRegion([x])
    train(optimizer, lambda: (x.abs() ** 1.3).sum(), 2)
    assert json.loads(optimizer.state_dict()["run"]["header"])["run"]["radius"] < 1e-8
    optimizer.param_groups[0]["max_iter"] = 12
    train(optimizer, lambda: 1e3 * (x - 5).square().sum())
    assert_near(x, 5)


def test_gtol_ends_a_step_and_can_be_tightened():
    x = leaf()
    optimizer = TrustRegion([x], 500, gtol=1e-2)
    train(optimizer, lambda: rosen(x))
    assert optimizer.status is trsub.Status.CONVERGED
    assert 1e-8 < x.grad.abs().max() <= 1e-2
    optimizer.param_groups[0]["gtol"] = 1e-8
    train(optimizer, lambda: rosen(x))
    assert x.grad.abs().max() <= 1e-8


def test_the_model_carries_over_and_no_pair_spans_two_closures():
    generator = torch.Generator().manual_seed(0)
    x, weights = leaf([1.0] * 4), torch.tensor([1.0, 5, 20, 90], dtype=torch.float64)
    optimizer = TrustRegion([x], max_iter=1, scaling=None)
    for _ in range(12):
        target = torch.randn(4, generator=generator, dtype=torch.float64) / 10
        train(optimizer, lambda t=target: weights @ (x - t) ** 2)
    run = optimizer.state_dict()["run"]
    pairs, rows = json.loads(run["header"])["pairs"], run["arrays"]["rows"]
    assert len(pairs["steps"]) >= 12
    for s, factor in zip(pairs["steps"], pairs["factors"], strict=True):
        assert_near(factor * rows[s + 1], 2 * weights * rows[s], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"history_size": 11},
        {"memory": 11},
        {"model": trsub.LSR1},
        {"model": trsub.LSR1, "solver": trsub.ShapeChanging()},
        {"model": trsub.SelfScaledBFGS},
        {"bounds": (-0.5, 0.9), "scaling": "auto"},
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_or_copied_optimizer_goes_on_exactly(options, dtype, either_path):
    x = leaf(dtype=dtype)
    optimizer = TrustRegion([x], 6, **options)
    optimizer.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    train(optimizer, lambda: rosen(x), 2)
    state, y = optimizer.state_dict(), leaf(x.tolist(), dtype)
    z, copied = copy.deepcopy((x, optimizer))
    expected = train(optimizer, lambda: rosen(x), 2) + train(optimizer, lambda: x @ x)
    kept = {
        name: options[name] for name in options.keys() & {"model", "solver", "scaling"}
    }
    loaded, state = TrustRegion([y], **kept), saved_and_loaded(state)
    before = copy.deepcopy(state["run"]["arrays"])
    loaded.load_state_dict(state)
    for other, v in ((loaded, y), (copied, z)):
        seen = train(other, lambda v=v: rosen(v), 2) + train(other, lambda v=v: v @ v)
        assert seen == expected
        assert other.state[v] == optimizer.state[x]
    assert all(torch.equal(a, state["run"]["arrays"][k]) for k, a in before.items())


def test_a_state_is_complete_after_every_trial_until_the_stall():
    x, y = leaf([0.3, -0.7], torch.float32), leaf([0.3, -0.7], torch.float32)
    optimizer, loaded = TrustRegion([x], max_eval=2), TrustRegion([y], max_eval=2)

    def loss(v):
        return (v.square() - 2).abs().sum()

    for _ in range(300):
        seen = train(optimizer, lambda: loss(x))
        assert train(loaded, lambda: loss(y)) == seen
        if len(seen) == 1:
            break
        loaded.load_state_dict(loaded.state_dict())
    assert optimizer.status is loaded.status is trsub.Status.STALLED


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    x, y = leaf(), leaf()
    optimizer, twin = TrustRegion([x], 5), TrustRegion([y], 5)
    train(optimizer, lambda: rosen(x))
    for make, size, message in [
        (TrustRegion, 4, "for 4 trained entries"),
        (lambda p: TrustRegion(p, model=trsub.LSR1), 6, "LSR1"),
        (lambda p: TrustRegion(p, model=trsub.SelfScaledBFGS), 6, "SelfScaledBFGS"),
        (torch.optim.LBFGS, 6, "not from trsub"),
    ]:
        z = leaf(START[:size])
        other = make([z])
        train(other, lambda z=z: rosen(z))
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(other.state_dict())
    assert train(optimizer, lambda: rosen(x))[-1] == train(twin, lambda: rosen(y), 2)[-1]


def test_groups_bounds_precision_and_freezing_may_change_between_steps():
    a, b = leaf([0.0], torch.float32), leaf([0.0])
    optimizer = TrustRegion([a], lr=0.5)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)

    def ends_at(target, expected):
        train(optimizer, lambda: ((a - target) ** 2 + (b - target) ** 2).sum())
        assert [a.item(), b.item()] == pytest.approx(expected, abs=1e-5)

    ends_at(1, [1, 0])
    scheduler.step()
    optimizer.add_param_group({"params": b, "bounds": (None, 1.5), "lr": 3})
    ends_at(2, [2, 1.5])
    optimizer.param_groups[1]["bounds"] = None
    a.data, a.grad = a.data.double(), None
    ends_at(3, [3, 3])
    a.requires_grad_(False)
    ends_at(4, [3, 4])
    b.requires_grad_(False)
    assert optimizer.step(lambda: 7.0) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 0.5}, "max_iter"),
        ({"memory": 0}, "memory"),
        ({"memory": 3, "history_size": 4}, "only one"),
        ({"gtol": math.nan}, "gtol"),
        ({"line_search_fn": "armijo"}, "line_search_fn"),
        ({"model": "lbfgs"}, "model"),
        ({"solver": "obs"}, "solver"),
        ({"model": trsub.SelfScaledBFGS, "solver": trsub.OBS()}, "combined with solver"),
        ({"process_group": True}, "process_group is True"),
        ({"model": trsub.SelfScaledBFGS, "bounds": (0, 1)}, "combined with bounds"),
        ({"bounds": (1, 0)}, "above its upper bound"),
        ({"bounds": (math.nan, 0)}, "NaN"),
        ({"bounds": [(0, 1)] * 4}, "4 pairs"),
        ({"bounds": (torch.zeros(4), None)}, r"shape \(4,\)"),
        ({"bounds": 3}, "pass .low, high."),
        ({"params": [leaf([1j], torch.complex64)], "bounds": (0, 1)}, "no order"),
        ({"params": [{"params": leaf()}, {"params": leaf(), "max_iter": 3}]}, "together"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TrustRegion(**{"params": [leaf()]} | options)


def test_bad_closures_and_parameters():
    x = leaf()
    optimizer = TrustRegion([x])
    for closure, message in [
        (None, "function"),
        (lambda: None, "None"),
        (x.exp, "shape"),
    ]:
        with pytest.raises(TypeError, match=message):
            optimizer.step(closure)
    with pytest.warns(RuntimeWarning, match="backward") as caught:
        optimizer.step(x.sum)
    assert caught[0].filename == __file__
    x.sum().backward()  # as an earlier optimizer leaves it
    with pytest.warns(RuntimeWarning, match="backward"):
        TrustRegion([x]).step(x.sum)
    with pytest.raises(ValueError, match="above"):
        optimizer.add_param_group({"params": leaf(), "bounds": (1, 0)})
    assert len(optimizer.param_groups) == 1
    x.data[0] = math.nan
    with pytest.raises(ValueError, match="A parameter contains NaN"):
        train(optimizer, x.sum)
