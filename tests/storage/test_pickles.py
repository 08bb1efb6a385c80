"""Pickles and copies that this release makes."""

import copy
import inspect
import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

import trsub
from tests.data import samples, users
from tests.data.users import X0, N
from trsub.storage import keys, pickles, public_names
from trsub.storage.runs import RunRecord

PUBLIC_MODULES = {"trsub", "trsub.plot", "trsub.solvers.obs", "trsub.testing"}


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def by_joblib(thing):
    joblib, file = pytest.importorskip("joblib"), io.BytesIO()
    joblib.dump(thing, file)
    return joblib.load(io.BytesIO(file.getvalue()))


clones = pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, pickled, by_joblib])


def names_in(data):
    """Return the module and the name of all that a pickle refers to."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return found


@pytest.mark.parametrize(
    "make", [samples.operators, samples.subproblems, samples.rules, samples.runs]
)
def test_a_pickle_has_only_public_names(make):
    things = make()
    things.pop("names", None)  # classes themselves, which the next tests are about
    for key, thing in things.items():
        for module, name in names_in(pickle.dumps(thing)):
            if module.startswith("trsub"):
                assert module in PUBLIC_MODULES, (key, module, name)


@pytest.mark.parametrize("kind", pickles.PUBLIC_NAMES, ids=lambda kind: kind.__name__)
def test_a_public_class_has_its_source_and_its_module_is_on_record(kind):
    public_module, name = pickles.PUBLIC_NAMES[kind]
    assert f"class {name}" in inspect.getsource(kind)
    location = kind.__module__.removeprefix("trsub.")
    assert name in public_names.LOCATIONS[public_module][location].split()


def test_pickles_load_after_a_file_has_moved(tmp_path):
    package = shutil.copytree(Path(trsub.__file__).parent, tmp_path / "trsub")
    (package / "operators" / "lsr1.py").rename(package / "operators" / "moved.py")
    for path in package.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        moved = text.replace("trsub.operators.lsr1", "trsub.operators.moved")
        path.write_text(moved, encoding="utf-8")
    things = [trsub.LSR1, trsub.LSR1(2), trsub.HessianUpdate(trsub.LSR1)]
    code = (
        "import pickle, sys; kind, B, update = pickle.load(sys.stdin.buffer);"
        "update.initialize(2, 'hess');"
        "assert kind is type(B) is type(update.operator); print(kind.__module__)"
    )
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, input=pickle.dumps(things), cwd=tmp_path)
    assert printed.split() == [b"trsub.operators.moved"]


def test_a_renamed_field_is_saved_under_its_old_key(monkeypatch):
    @attrs.define
    class Counts:
        values: int = 0

    monkeypatch.setitem(keys.RUN, "counts", {"values": keys.RUN["counts"]["nfev"]})
    record = RunRecord()
    record.put("counts", Counts(7))
    assert record.header == {"objective": {"nfev": 7}}
    assert record.get("counts", Counts) == Counts(7)


@clones
@pytest.mark.parametrize("age", [0, 1, 12])
@pytest.mark.parametrize("has_asked", [False, True])
def test_a_run_and_its_clone_continue_identically_and_independently(
    clone, age, has_asked
):
    run = samples.advanced(trsub.TrustRegion(X0, bounds=trsub.Box(-1.5, 2.0)), age)
    point = run.ask() if has_asked else None
    twin = clone(run)
    for each in (run, twin):
        if has_asked:
            each.tell(*users.function(point))
        samples.advanced(each, 15)
    assert (twin.nit, twin.radius) == (run.nit, run.radius)
    assert np.array_equal(twin.x, run.x)


def test_an_evaluation_at_another_point_than_the_run_now_wants_is_not_used():
    run = samples.advanced(trsub.TrustRegion(X0), 5)
    run.ask()
    state = run.__getstate__()
    state[pickles.RECORD]["asked"] = np.zeros(N)  # as another processor may have chosen
    twin = trsub.TrustRegion.__new__(trsub.TrustRegion)
    twin.__setstate__(state)
    assert not twin.tell(-1.0, np.ones(N))
    assert (twin.fun, twin.radius) == (run.fun, run.radius)
    assert np.array_equal(twin.ask(), run.ask())


class Slotted(trsub.LBFGS):
    __slots__ = ("note",)


class ByDictionary(trsub.LBFGS):
    """Leaves an attribute out, by the recipe in Python's manual."""

    def __getstate__(self):
        left_out = ("note", "_xp")  # newer SciPy keeps a module in each operator
        return {name: value for name, value in vars(self).items() if name not in left_out}

    def __setstate__(self, state):
        vars(self).update(state, note="mine")


class WithoutSuper(trsub.LBFGS):
    def __setstate__(self, state):
        vars(self).update(state)


class WithSuper(trsub.LBFGS):
    def __getstate__(self):
        return super().__getstate__() | {"note": "MINE"}

    def __setstate__(self, state):
        super().__setstate__(state)
        self.note = self.note.lower()


@clones
@pytest.mark.parametrize("kind", [Slotted, ByDictionary, WithoutSuper, WithSuper])
def test_a_subclass_may_pickle_in_its_own_way(kind, clone):
    B = samples.updated(kind(N, 3))
    B.note = "mine"
    twin = clone(B)
    assert (type(twin), twin.note) == (kind, "mine")
    for each in (B, twin):
        samples.updated(each, range(9, 12))
    assert np.array_equal(twin.todense(), B.todense())


class Counted(trsub.MoreSorensen):
    pass


@clones
def test_a_subclass_of_a_frozen_class_keeps_its_attributes(clone):
    solver = Counted(maxiter=7)
    vars(solver)["calls"] = 3
    twin = clone(solver)
    assert (twin.maxiter, twin.calls) == (7, 3)


def test_a_field_that_was_added_after_the_pickle_has_its_default():
    solver = trsub.SSM.__new__(trsub.SSM)
    solver.__setstate__({"tol": 0.25})
    assert attrs.asdict(solver) == attrs.asdict(trsub.SSM(tol=0.25))
    assert not hasattr(solver, "no_field")


def test_a_pickle_of_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(pickles, "VERSION", pickles.VERSION + 1)
        data = pickle.dumps(trsub.LBFGS(N))
    with pytest.raises(ValueError, match="later release; upgrade"):
        pickle.loads(data)
