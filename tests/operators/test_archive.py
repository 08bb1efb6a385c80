import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import trsub
from tests.data import samples
from tests.oracles import assert_close, recursion, sr1
from tests.subclasses import ScaledCorrection


class Seven(trsub.GammaRule):
    def choose(self, S, Y):
        return 7.0, 0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "operator"


def fed(B, seed, count=9):
    rng = np.random.default_rng(seed)
    for s in rng.standard_normal((count, B.shape[0])):
        B.update(s, s * rng.uniform(1, 5, len(s)))
    return B


def rewrite(path, header=None, **entries):
    with np.load(path) as old:
        entries = dict(old) | entries
    entries["header"] = json.dumps(json.loads(str(entries["header"])) | (header or {}))
    with open(path, "wb") as file:
        np.savez(file, **entries)


@pytest.mark.parametrize("count", [0, 2, 9])
@pytest.mark.parametrize(
    ("make", "needs"),
    [
        (lambda: trsub.LSR1(20, 3), {}),
        (lambda: trsub.LSR1(20, 3, trsub.SafeGamma(1.3)), {}),
        (lambda: trsub.LBFGS(20, 3, 0.1), {}),
        (lambda: trsub.LBFGS(20, 3, Seven()), {"gamma": Seven()}),
        (lambda: ScaledCorrection(20, 3, phi=0.5), {"model": ScaledCorrection}),
        (
            lambda: ScaledCorrection(20, 3, phi=np.array(0.5)),
            {"model": ScaledCorrection(1, phi=np.array(0.5))},
        ),
    ],
)
def test_a_loaded_operator_continues_bit_for_bit(path, make, needs, count):
    B = fed(make(), 0, count)
    B.save(path)
    assert os.listdir(path.parent) == ["operator"]
    loaded = trsub.load(str(path), **needs)
    assert type(loaded) is type(B)
    assert np.array_equal(loaded.todense(), B.todense())
    assert np.array_equal(fed(loaded, 1).todense(), fed(B, 1).todense())
    if needs:
        with pytest.raises(ValueError, match=f"pass {next(iter(needs))}="):
            trsub.load(path)


@pytest.mark.parametrize("copied", [True, False])
def test_a_compact_matrix(path, rng, copied):
    B = trsub.CompactMatrix(-1, rng.standard_normal((5000, 2)), np.eye(2), copy=copied)
    B.save(path)
    v = rng.random(5000)
    assert np.array_equal(trsub.load(path) @ v, B @ v)


def test_state_that_a_file_cannot_hold_is_asked_for(path):
    ScaledCorrection(4, phi=np.array(0.5)).save(path)
    with pytest.raises(ValueError, match=r"lacks the attributes \['phi'\]"):
        trsub.load(path, ScaledCorrection)
    with pytest.raises(ValueError, match="class ScaledCorrection"):
        trsub.load(path, trsub.LBFGS)


def test_the_version_1_file_still_opens():
    S = np.array([[1.0, 0, 2, 0], [0, 1, 1, 3]]).T
    Y = np.array([[2.0, 1, 0, 0], [-1, -2, 0, 1]]).T
    B = trsub.load(samples.unpacked() / "operator-v1.npz")
    assert (type(B), B.memory, B.gamma_rule) == (trsub.LSR1, 3, trsub.FixedGamma(0.5))
    assert_close(B.todense(), recursion(sr1, 0.5, S, Y))
    assert B.update([0, 0, 0, 1], [0, 0, 0, 9])


def test_any_damage_is_an_error_or_harmless(path):
    B = fed(trsub.LSR1(6, 2), 0)
    B.save(path)
    sound, caught = path.read_bytes(), 0
    flipped = (
        sound[:i] + bytes([sound[i] ^ 0x11]) + sound[i + 1 :]
        for i in range(0, len(sound), 7)
    )
    for damaged in [b"", sound[:100], sound[:-30], *flipped]:
        path.write_bytes(damaged)
        try:
            outcome = trsub.load(path).todense()
        except ValueError as error:
            outcome = str(error)
        if isinstance(outcome, str):
            caught += "damaged" in outcome
        else:
            assert np.array_equal(outcome, B.todense())
        assert path.read_bytes() == damaged
    assert caught > len(sound) / 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "version 2.*upgrade trsub"),
        ({"core": np.eye(17)}, "damaged"),
        ({"rows": np.array([print], dtype=object)}, "damaged"),
        ({"header": {"class": {"name": "this.s", "built_in": True}}}, "damaged"),
        ({"header": {"class": {"name": "this.s", "built_in": False}}}, "pass model="),
        ({"header": {"attributes": {"update": 1}}}, "damaged"),
    ],
)
def test_unusable_contents_are_refused_and_nothing_is_imported(path, change, message):
    fed(trsub.LSR1(6, 2), 0).save(path)
    rewrite(path, **change)
    with pytest.raises(ValueError, match=message):
        trsub.load(path)
    assert "this" not in sys.modules


def test_a_missing_file(path):
    with pytest.raises(FileNotFoundError):
        trsub.load(path)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failing_disk_leaves_the_earlier_file(path, monkeypatch, step):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    trsub.LSR1(6).save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, step, full)
    with pytest.raises(OSError, match=r"No space.*earlier file is intact"):
        fed(trsub.LSR1(6), 0).save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


WRITER = """
import resource, signal, sys, numpy, trsub
B = trsub.CompactMatrix(2.0, numpy.ones(100_000), 1.0)
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
B.save(sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs file size limits")
@pytest.mark.parametrize(("reaction", "killed"), [("SIG_DFL", True), ("SIG_IGN", False)])
@pytest.mark.slow
def test_a_write_cut_off_midway_leaves_the_earlier_file(path, reaction, killed):
    # At the size limit, the kernel kills the process or fails its write.
    trsub.LSR1(6).save(path)
    command = [sys.executable, "-c", WRITER, path, reaction]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode < 0) == killed
    assert killed or "Could not write" in done.stderr
    assert len(os.listdir(path.parent)) == 1 + killed
    trsub.load(path).save(path)
    assert (trsub.load(path).shape, os.listdir(path.parent)) == ((6, 6), [path.name])
