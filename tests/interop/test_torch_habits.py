"""What users of torch's LBFGS do in and around a closure."""

import copy
import math
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

import trsub
from tests.arrays.conftest import use_device_path
from tests.interop.torch_helpers import assert_near, leaf, train
from tests.optimize.functions import rosenbrock_value as rosen
from trsub.torch import TrustRegion

TARGET = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)


def network(*middle):
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), *middle, torch.nn.Linear(16, 1)
    net, t = torch.nn.Sequential(*layers), torch.linspace(-1, 1, 32)[:, None]
    return net, lambda: (net(t).float() - torch.sin(3 * t)).square().mean()


DRAWS = [lambda: torch.randn(()).item(), np.random.standard_normal, random.random]


@pytest.fixture
def only_thread(monkeypatch):
    """Overlook the threads that pytest and earlier tests have started."""
    monkeypatch.setattr("trsub.interop.torch.random_state.is_only_thread", lambda: True)


@pytest.fixture
def other_thread():
    """Return a function that makes a call in a second thread, and waits for it."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result()


def draws_of_three_steps(draw):
    x, drawn = leaf(), []
    optimizer = TrustRegion([x], 4)

    def loss():
        drawn[-1].append(draw())
        return rosen(x - drawn[-1][-1])

    for _ in range(3):
        drawn.append([])
        train(optimizer, loss)
    assert optimizer.state[x]["func_evals"] == sum(map(len, drawn))
    assert len({numbers[0] for numbers in drawn} | {draw()}) == 4
    return drawn


@pytest.mark.parametrize("draw", DRAWS)
def test_a_step_replays_its_random_numbers_and_the_next_draws_anew(draw, only_thread):
    for numbers in draws_of_three_steps(draw):
        assert len(numbers) > 4
        assert len(set(numbers)) == 1


@pytest.mark.parametrize("draw", DRAWS)
def test_beside_another_thread_only_the_repeated_call_draws_anew(draw, other_thread):
    for first, repeated, *trials in draws_of_three_steps(draw):
        assert repeated != first
        assert set(trials) == {first}


def test_draws_that_begin_at_a_later_trial_are_replayed(only_thread):
    x, drawn = leaf(), []

    def loss():
        drawn.extend([] if torch.equal(x, leaf()) else [random.random()])
        return rosen(x)

    train(TrustRegion([x], 4), loss)
    assert len(drawn) > len(set(drawn)) == 1


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("rounding", [0, 4e-16])
def test_another_threads_numbers_are_not_repeated(draw, rounding, other_thread):
    x, twin, drawn = leaf(), leaf(), []
    optimizer = TrustRegion([x], 5)

    def loss():
        drawn.append(other_thread(draw))
        return rosen(x) * (1 + rounding * (len(drawn) % 2))

    train(optimizer, loss, 2)
    assert len(set(drawn)) == len(drawn) == optimizer.state[x]["func_evals"]
    without_draws = train(TrustRegion([twin], 5), lambda: rosen(twin), 2)
    assert len(drawn) == len(without_draws) + 2
    assert_near(x, twin.detach())


def test_draws_that_change_only_the_gradient_are_replayed(other_thread):
    x, drawn = leaf([0.0]), []

    def loss():
        drawn.append(random.random())
        return (x**4 - drawn[-1] * x).sum()

    train(TrustRegion([x]), loss)
    assert set(drawn[2:]) == {drawn[0]}


@pytest.mark.parametrize("max_eval", [2, 25])
def test_an_idle_thread_does_not_change_the_training(max_eval, other_thread, request):
    def trained():
        net, loss = network(torch.nn.Dropout(0.1))
        train(TrustRegion(net.parameters(), max_eval=max_eval), loss, 3)
        return [(p.tolist(), p.grad.tolist()) for p in net.parameters()]

    beside_a_thread = trained()
    request.getfixturevalue("only_thread")
    assert trained() == beside_a_thread


def test_a_network_with_dropout_is_trained():
    net, loss = network(torch.nn.Dropout(0.01), torch.nn.Linear(16, 16), torch.nn.Tanh())
    train(TrustRegion(net.parameters()), loss, 10)
    net.eval()
    assert loss() < 1e-3  # about 0.1 if each call draws its own mask


@pytest.mark.parametrize("shift", [0, 1e-3])
def test_a_trial_at_which_the_closure_raises_is_followed_by_a_shorter_one(shift):
    x, failures = leaf([10.0]), []
    optimizer = TrustRegion([x])

    def loss():
        factor = torch.linalg.cholesky((x - 9.9).view(1, 1))
        return 20 * x.sum() - 2 * factor.log().sum() + shift * len(failures)

    for _ in range(12):
        try:
            train(optimizer, loss)
        except torch.linalg.LinAlgError:
            failures.append(x.item())
    assert failures
    assert_near(x, 9.95)


@pytest.mark.parametrize("how", ["zero", "nan", "frozen"])
def test_the_loop_of_deepxde_ends(how):
    x = leaf()
    optimizer, counts = TrustRegion([x], 1000, tolerance_grad=1e-8), [0]
    x.requires_grad_(how != "frozen")
    weight = leaf([math.nan if how == "nan" else 1.0])
    for _ in range(3):
        train(optimizer, lambda: weight * rosen(x))
        counts.append(optimizer.state_dict()["state"][0]["n_iter"])
    assert np.diff(counts)[1:].tolist() == [1, 1]


@pytest.mark.parametrize("in_place", [False, True])
def test_a_tensor_whose_gradient_is_set_by_hand_is_trained(in_place):
    x, frozen = torch.zeros(3, dtype=torch.float64), torch.full((2,), 7.0)
    x.grad, frozen.grad = torch.ones_like(x), torch.ones(2)
    optimizer = TrustRegion([frozen, x], 1, bounds=(-1, 2))

    def closure():
        gradient = 4 * (x - TARGET) ** 3 + 2 * (x - TARGET)
        x.grad = x.grad.copy_(gradient) if in_place else gradient
        return ((x - TARGET) ** 4 + (x - TARGET) ** 2).sum()

    for _ in range(20):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())
    assert_near(x, [1, -1, 2])
    assert frozen.tolist() == [7, 7]


def test_a_gradient_set_by_hand_may_start_at_zero():
    a, b = torch.zeros(1), torch.zeros(1)

    def closure():
        a.grad, b.grad = 2 * (a - 1) + 2 * (a - b), 2 * (b - a)
        return (a - 1) ** 2 + (a - b) ** 2

    TrustRegion([a, b]).step(closure)
    assert_near(torch.cat([a, b]), 1, atol=1e-5)


def test_a_parameter_that_is_frozen_with_its_gradient_stays():
    a, b = leaf(), leaf()
    optimizer = TrustRegion([a, b], 5)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        loss = rosen(a) + rosen(a + b)
        loss.backward()
        return loss

    optimizer.step(closure)
    before = a.tolist(), b.requires_grad_(False).tolist()
    optimizer.step(closure)
    assert (a.tolist() == before[0], b.tolist() == before[1]) == (False, True)


@pytest.mark.parametrize("max_eval", [2, 3, 4, 200])
def test_the_closure_may_zero_and_keep_the_buffer_of_a_gradient(max_eval):
    x, twin = leaf(), leaf()
    buffer = x.grad = torch.zeros_like(x)
    optimizer = TrustRegion([x], 200, max_eval=max_eval)

    def closure():
        x.grad.zero_()
        loss = rosen(x)
        buffer.add_(*torch.autograd.grad(loss, x))
        return loss

    optimizer.step(closure)
    train(TrustRegion([twin], 200, max_eval=max_eval), lambda: rosen(twin))
    assert torch.equal(x, twin)
    assert x.grad is buffer
    assert torch.equal(buffer, twin.grad)


def test_an_array_that_serves_as_a_gradient_is_not_changed():
    x, slope = leaf([0.0] * 3), TARGET.clone()

    def closure():
        x.grad = slope
        return slope @ x

    closure()
    TrustRegion([x], bounds=(-1, 1)).step(closure)
    assert (x.tolist(), slope.tolist()) == ([-1, 1, -1], TARGET.tolist())


VIEWS = [
    lambda memory: memory[:6],
    lambda memory: memory[:6].view(2, 3).T,
    lambda memory: memory[4:],
    lambda memory: memory[::2],
    lambda memory: memory[1::2],
    lambda memory: memory[7],
]


@settings(max_examples=20)
@given(st.lists(st.sampled_from(VIEWS), min_size=2, max_size=4), st.booleans())
def test_parameters_on_one_storage_reach_the_common_minimum(views, is_bounded):
    memory, entries = torch.zeros(9, dtype=torch.float64), torch.arange(9)
    parameters = [torch.nn.Parameter(view(memory)) for view in views]
    groups = [{"params": p} for p in parameters]
    groups[-1]["bounds"] = (None, 0.75 if is_bounded else None)
    optimizer = TrustRegion(groups)

    def loss():
        return sum((p - i).square().sum() for i, p in enumerate(parameters))

    train(optimizer, loss, 2)
    totals, counts = np.zeros((2, 9))
    for i, view in enumerate(views):
        totals[view(entries).numpy()] += i
        counts[view(entries).numpy()] += 1
    expected, last = totals / counts.clip(1), views[-1](entries).numpy()
    expected[last] = expected[last].clip(max=0.75 if is_bounded else np.inf)
    assert_near(memory, expected, atol=1e-6)


def test_parameters_may_be_tied_or_moved_in_memory_between_steps():
    a, b = leaf(), leaf()
    optimizer = TrustRegion([a, b], 3)
    train(optimizer, lambda: rosen(a) + rosen(b))
    twin_a, twin_b, twin = copy.deepcopy((a, b, optimizer))
    torch.nn.utils.vector_to_parameters(torch.cat([a, b]).detach(), [a, b])
    seen = train(optimizer, lambda: rosen(a) + rosen(b))
    assert seen == train(twin, lambda: rosen(twin_a) + rosen(twin_b))
    b.data = a.data
    train(optimizer, lambda: (a - 1).square().sum() + (b - 3).square().sum(), 3)
    assert_near(a, 2)


# The compiler hides this warning of its own, unless warnings are errors.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_step_may_be_compiled():
    x, twin = leaf(), leaf()
    optimizer = TrustRegion([x])

    def closure():
        loss = rosen(x)
        loss.backward()
        return loss

    torch.compile(lambda: optimizer.step(closure), backend="eager")()
    train(TrustRegion([twin]), lambda: rosen(twin))
    assert torch.equal(x, twin)


def test_autocast_around_a_step_is_named_and_acts_on_the_closure_alone(monkeypatch):
    use_device_path(monkeypatch)
    (net, loss), (twin, twin_loss) = network(), network()
    with torch.autocast("cpu"):
        first = loss().item()
        with pytest.warns(RuntimeWarning, match="autocast") as caught:
            seen = train(TrustRegion(net.parameters()), loss, 2)
        assert loss().item() < first / 2
    assert caught[0].filename == train.__code__.co_filename
    assert seen == train(
        TrustRegion(twin.parameters()), torch.autocast("cpu")(twin_loss), 2
    )


@pytest.mark.parametrize("model", [None, trsub.LSR1, trsub.SelfScaledBFGS])
def test_the_default_device_does_not_matter(model, monkeypatch):
    def run(x, upper):
        bounds = None if model is trsub.SelfScaledBFGS else (None, upper)
        optimizer = TrustRegion([x], 8, bounds=bounds, model=model)
        seen = train(optimizer, lambda: rosen(x))
        state = optimizer.state_dict()
        assert {a.device.type for a in state["run"]["arrays"].values()} == {"cpu"}
        optimizer.load_state_dict(state)
        return seen + train(optimizer, lambda: rosen(x))

    for _ in ("by NumPy", "as on a GPU"):
        x, upper = leaf(), torch.full((6,), 0.9)
        expected = run(leaf(), upper)
        with torch.device("meta"):
            assert run(x, upper) == expected
        use_device_path(monkeypatch)


class Transfers(TorchFunctionMode):
    """Counts the calls that would make the host wait for a device."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        waiting = ("equal", "item", "numpy", "tolist", "cpu", "__bool__", "__float__")
        self.count += function.__name__ in waiting
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_transfers_of_a_step_do_not_grow_with_the_number_of_tensors(
    dtype, monkeypatch
):
    def transfers(tensors):
        parameters = [leaf([0.5] * (12 // tensors), dtype) for _ in range(tensors)]
        optimizer = TrustRegion(parameters, 1)
        train(optimizer, lambda: rosen(torch.cat(parameters)), 2)
        with Transfers() as seen:
            train(optimizer, lambda: rosen(torch.cat(parameters)))
        return seen.count

    use_device_path(monkeypatch)
    assert 0 < transfers(12) == transfers(1)


def test_the_state_may_be_read_before_the_first_step():
    x = leaf()
    optimizer = TrustRegion([x], 3)
    assert optimizer.state[x] == {}
    optimizer.state[x]["note"] = "kept"
    calls = len(train(optimizer, lambda: rosen(x)))
    assert optimizer.state[x] == {"note": "kept", "n_iter": 3, "func_evals": calls}


@pytest.mark.parametrize(
    "clear",
    [
        lambda optimizer, x: optimizer.state.clear(),
        lambda optimizer, x: optimizer.state[x].clear(),
        lambda optimizer, x: setattr(optimizer, "state", {}),
    ],
)
@pytest.mark.parametrize("is_copied", [False, True])
def test_clearing_the_state_starts_from_scratch(clear, is_copied):
    x = leaf()
    optimizer = TrustRegion([x], 5)
    train(optimizer, lambda: rosen(x))
    twin = leaf(x.tolist())
    clear(optimizer, x)
    if is_copied:
        assert optimizer.state_dict()["run"] is None
        x, optimizer = copy.deepcopy((x, optimizer))
    seen = train(optimizer, lambda: rosen(x))
    assert seen == train(TrustRegion([twin], 5), lambda: rosen(twin))
    assert optimizer.state[x]["n_iter"] == 5


@pytest.mark.parametrize(
    ("limits", "counter"),
    [
        ({"max_eval": 12.5}, "func_evals"),
        ({"max_iter": math.inf, "max_eval": np.float32(12.5)}, "func_evals"),
        ({"max_iter": 12.5, "max_eval": math.inf}, "n_iter"),
    ],
)
def test_a_fractional_limit_is_rounded_up(limits, counter):
    x = leaf()
    groups = [{"params": [x]}, {"params": [leaf()], **limits}]
    optimizer = TrustRegion(groups, **limits)
    train(optimizer, lambda: rosen(x))
    assert optimizer.state[x][counter] == 13


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="needs a newer torch")
@pytest.mark.parametrize("max_eval", [2, 3, 4, 25])
def test_a_gradient_may_have_its_own_dtype(max_eval):
    x = leaf(dtype=torch.float32)
    x.grad_dtype = torch.float64
    optimizer = TrustRegion([x], max_eval=max_eval)
    train(optimizer, lambda: rosen(x), 300 // max_eval)
    assert (x.dtype, x.grad.dtype) == (torch.float32, torch.float64)
    assert x.grad.abs().max() < 1e-2


def test_hooks_see_the_whole_state_dict():
    x, seen = leaf(), []
    optimizer = TrustRegion([x], 5)
    train(optimizer, lambda: rosen(x))
    twin = leaf(x.tolist())
    loaded = TrustRegion([twin], 5)
    optimizer.register_state_dict_post_hook(lambda _, d: {"packed": d}, prepend=True)
    loaded.register_load_state_dict_pre_hook(lambda _, d: d["packed"])
    loaded.register_load_state_dict_post_hook(lambda o: seen.append(o.state_dict()))
    state = optimizer.state_dict()
    assert list(state) == ["packed"]
    assert state["packed"].keys() == {"state", "param_groups", "run"}
    loaded.load_state_dict(state)
    assert seen[0]["run"]["header"] == state["packed"]["run"]["header"]
    assert train(loaded, lambda: rosen(twin)) == train(optimizer, lambda: rosen(x))
