"""What each release stored, against what that release saw in it."""

import copy
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import trsub
from tests.data import samples, users
from tests.storage.expected import assert_matches, expected

DATA = samples.unpacked()
ROOT = samples.ARCHIVES.parents[1]


def stored(pattern):
    paths = sorted(DATA.glob(f"*/{pattern}"))
    return [f"{path.parent.name}/{path.stem}" for path in paths]


def runs(names):
    """Return the names as test parameters, with those of the full sets marked as slow."""
    return [
        pytest.param(
            name, marks=pytest.mark.slow if name.startswith(("0.3.0/", "0.4/")) else ()
        )
        for name in names
    ]


PICKLES = stored("*.pkl")
LOOPS = [name for name in PICKLES if "loop" in name and not name.endswith("asked")]
# A user's formula is slow, so its runs are followed only this far.
FEW_TRIALS = 30


def load(name):
    key = name.partition("/")[2]
    if key.startswith(("torch", "jax")):
        pytest.importorskip(key.partition("-")[0])
    holds_scipys = key in ("sum", "product") and name.startswith(("0.1/", "0.2/"))
    if holds_scipys and "__setstate__" in vars(LinearOperator):
        pytest.skip("This SciPy refuses the operators that earlier ones pickled.")
    return pickle.loads((DATA / f"{name}.pkl").read_bytes())


def assert_is_whole(thing, name):
    seen, wanted = samples.observe(thing), copy.deepcopy(expected(name))
    if name.startswith("0.1/loop") and wanted["model"]:
        # A pair counts only up to a factor, which the migration is free to choose.
        for model in (seen["model"], wanted["model"]):
            model["pairs"] = np.divide(*model["pairs"]).tolist()
    assert_matches(seen, wanted, tolerance_for(name))


def tolerance_for(name):
    return 1e-3 if any(word in name for word in ("float32", "torch", "jax")) else 1e-7


@pytest.mark.parametrize("name", PICKLES)
def test_an_old_pickle_is_whole_and_so_is_its_new_pickle(name):
    thing = load(name)
    again = pickle.loads(pickle.dumps(thing))
    for loaded in (thing, again):
        assert_is_whole(loaded, name)


@pytest.mark.parametrize("name", runs(LOOPS))
def test_an_old_trust_region_goes_on_to_a_minimum(name):
    run = load(name)
    f, optimality = run.fun, run.optimality
    if "users" in name:
        assert samples.advanced(run, FEW_TRIALS).fun < f
        return
    assert samples.advanced(run, 3000).status is trsub.Status.CONVERGED
    assert run.optimality <= min(optimality, 1 if name.endswith("torch-loop") else 1e-2)


@pytest.mark.parametrize("name", runs(n for n in PICKLES if n.endswith("asked")))
def test_an_old_trust_region_takes_the_evaluation_that_it_asked_for(name):
    run = load(name)
    f = run.fun
    run.tell(*samples.evaluation(load(name).ask()))
    assert run.fun == pytest.approx(samples.evaluation(run.x)[0], rel=1e-12)
    assert samples.advanced(run, 8).fun < f


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_an_old_trust_region_still_calls_the_users_rules(release, monkeypatch):
    run, called = load(f"{release}/loop-users-told"), set()

    def watch(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args: called.add(name) or method(*args))

    watch(users.Secant, "update")
    watch(users.Textbook, "next_radius")
    watch(users.ScaledGamma, "choose")
    watch(trsub.MoreSorensen, "find_step")
    samples.advanced(run, 3)
    assert called == {"update", "next_radius", "choose", "find_step"}


def test_a_subclass_of_trust_region_keeps_its_attributes_and_no_others():
    for release in ("0.1", "0.2"):
        run = load(f"{release}/loop-subclass")
        assert vars(run).keys() == vars(users.Logged(users.X0)).keys()


@pytest.mark.parametrize("mode", [None, "r"])
@pytest.mark.parametrize("name", stored("*.joblib"))
def test_joblib(name, mode):
    thing = pytest.importorskip("joblib").load(DATA / f"{name}.joblib", mmap_mode=mode)
    assert_is_whole(thing, name)
    if isinstance(thing, trsub.TrustRegion):
        before = thing.fun
        assert samples.advanced(thing, FEW_TRIALS).fun < before


def test_a_process_that_has_not_imported_trsub_finds_a_module_that_is_gone():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).maxiter)"
    given = (DATA / "0.1" / "lstrs.pkl").read_bytes()
    assert b"trsub.solvers.lstrs.solver" in given
    command = [sys.executable, "-c", code]
    assert subprocess.check_output(command, input=given, cwd=ROOT).split() == [b"55"]


@pytest.mark.parametrize("name", runs(n for n in stored("run-*.npz") if "ranks" not in n))
def test_a_checkpoint_goes_on(name, tmp_path):
    path = shutil.copy(DATA / f"{name}.npz", tmp_path)
    settings = samples.checkpoints()[name.partition("run-")[2]] | {"checkpoint": path}
    wanted = dict(expected(name))
    end, _ = wanted.pop("end")
    no_budget = {"maxfev": 1} if "MAXFEV" in wanted["status"] else {"maxiter": 0}
    saved = trsub.minimize(**settings, **no_budget)
    assert_matches(samples.run_summary(saved), wanted, tolerance_for(name))
    if "users" in name:
        assert trsub.minimize(**settings, maxiter=saved.nit + FEW_TRIALS).fun < saved.fun
        return
    result = trsub.minimize(**settings)
    assert result.success
    assert result.fun <= end + 1e-7


@pytest.mark.parametrize("kind", ["optimizer", "state-dict"])
@pytest.mark.parametrize("sample", runs(stored("optimizer-*.pt")))
def test_a_torch_optimizer_goes_on(sample, kind):
    torch = pytest.importorskip("torch")
    release, _, name = sample.partition("/optimizer-")
    optimizer = torch.load(
        DATA / release / f"{kind}-{name}.pt", weights_only=kind != "optimizer"
    )
    if kind == "state-dict":
        saved, optimizer = optimizer, samples.new_optimizer(name)
        for own, value in zip(
            optimizer.param_groups[0]["params"], saved["parameters"], strict=True
        ):
            own.detach().copy_(value)
        optimizer.load_state_dict(saved["optimizer"])
    wanted, state = expected(sample), optimizer.state_dict()
    assert samples.observe(optimizer.param_groups[0]["params"]) == wanted["parameters"]
    assert list(state["state"].values()) == wanted["counts"]
    assert (state["run"] is None) == (name == "new")
    if name != "new":  # it has learnt what the saved one had
        then = torch.load(DATA / release / f"state-dict-{name}.pt")["optimizer"]["run"]
        learnt = "factor" if name == "self-scaled" else "rows"
        assert torch.equal(state["run"]["arrays"][learnt], then["arrays"][learnt])
    assert samples.train(optimizer, 21) <= wanted["losses"][-1] + 1e-4
