"""Checks that run on every rank: ``python -m tests.mpi.scenarios NAME FOLDER``."""

import collections
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import trsub
from tests.optimize.driver import version_1 as stored
from tests.optimize.functions import quartic
from tests.oracles import assert_close, backward_error, dense, optimum, recursion, sr1
from tests.problems import problem_with_norm, random_pairs
from tests.subclasses import NoSecant
from trsub.space import Ranks
from trsub.storage import files as storage
from trsub.testing import EXPERIMENTS, paper_experiment

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
LAST = RANK == SIZE - 1


def own_rows(n, unbalanced=True):
    """Return this rank's rows. If `unbalanced`, rank 0 has none and rank 1 has few."""
    cuts = (
        [0, 0, 2, n // 3][:SIZE]
        if unbalanced
        else [n * r * r // SIZE**2 for r in range(SIZE)]
    )
    return slice(*[*cuts, n][RANK : RANK + 2])


def whole(local):
    return np.concatenate(WORLD.allgather(local))


def agreed(value):
    return len(set(WORLD.allgather(value))) == 1


def coupled_quartic(n, rows):
    separable_part = quartic(np.logspace(0, 2, n)[rows])

    def function(x):
        total = WORLD.allreduce((x - 1).sum())
        value, gradient = separable_part(x)
        return WORLD.allreduce(value) + total**2 / n, gradient + 2 * total / n

    return function, np.linspace(-1, 3, n)[rows]


def subproblems(folder):
    for index, name in enumerate([*EXPERIMENTS] * 2):
        problem, rows = paper_experiment(name, 40), own_rows(40, index < 8)
        unit = [1.0, 1e-100, 1e100][index % 3]
        Psi = np.column_stack([problem.Psi, problem.Psi[:, 0], np.zeros(40)])
        M, g, radius = np.pad(problem.M, (0, 2)), problem.g * unit, problem.radius * unit
        B = trsub.CompactMatrix(problem.gamma, Psi[rows] * unit, M / unit**2, comm=WORLD)
        found = trsub.solve(B, g[rows], radius)
        assert found.case == problem.case
        assert agreed((found.value, found.multiplier, found.iterations))
        gathered = trsub.Solution(whole(found.step), found.value, found.multiplier)
        assert backward_error(dense(problem.gamma, Psi, M), g, radius, gathered) < 1e-14
        assert trsub.certify(B, g[rows], radius, found, tolerance=1e-14).ok
        if index % 3 == 0:
            for solver in (
                trsub.ShapeChanging("2"),
                trsub.Steihaug(),
                trsub.SSM(),
                trsub.MoreSorensen(),
            ):
                serial = solver.solve(problem.B, g, radius).value
                assert solver.solve(B, g[rows], radius).value == pytest.approx(
                    serial, rel=1e-8
                )

    rng, rows = np.random.default_rng(0), own_rows(30)
    S, Y = random_pairs(rng, (30, 14), high=4)
    for model in (trsub.LSR1, NoSecant):
        B = model.from_pairs(S[rows, :2], Y[rows, :2], memory=3, comm=WORLD)
        for s, y in zip(S.T[2:], Y.T[2:], strict=True):
            assert B.update(s[rows], y[rows])
        serial, v = model.from_pairs(S, Y, memory=3), S[:, 0]
        assert_close(whole(B.copy() @ v[rows]), serial @ v)
        assert_close(whole(B.solve(v[rows], 1.0)), serial.solve(v, 1.0))
    B = trsub.LSR1.from_pairs(S[rows, :4], Y[rows, :4], 0.5, comm=WORLD)
    assert_close(whole(B @ v[rows]), recursion(sr1, 0.5, S[:, :4], Y[:, :4]) @ v)
    doubled = trsub.solve(2 * B, v[rows], 1.0)
    assert doubled.value == pytest.approx(2 * trsub.solve(B, v[rows] / 2, 1.0).value)


def devices(folder):
    from tests.arrays.conftest import place_named

    place, rows = place_named("device1-64"), own_rows(40)
    for name in EXPERIMENTS:
        problem = paper_experiment(name, 40)
        Psi, g = place.put(problem.Psi[rows]), place.put(problem.g[rows])
        B = trsub.CompactMatrix(problem.gamma, Psi, problem.M, comm=WORLD, xp=place.xp)
        for solver in (trsub.Steihaug(), trsub.OBS()):
            found = solver.solve(B, g, problem.radius)
            serial = solver.solve(problem.B, problem.g, problem.radius)
            assert found.value == pytest.approx(serial.value, rel=1e-8)
        assert trsub.certify(B, g, problem.radius, found).ok

    S = np.random.default_rng(0).standard_normal((40, 9))
    Y = S * np.linspace(1, 4, 40)[:, None]
    B = trsub.LBFGS(len(S[rows]), memory=2, comm=WORLD, xp=place.xp)
    for s, y in zip(S.T, Y.T, strict=True):
        assert B.update(place.put(s[rows]), place.put(y[rows]))
    assert_close(whole(place.get(B @ place.put(s[rows]))), y)
    with pytest.raises(ValueError, match="g has shape"):
        trsub.solve(B, place.put(np.ones(41) if LAST else s[rows]), 1.0)
    mixed = place_named("no_float64-32") if LAST else place
    with pytest.raises(ValueError, match=r"differs between ranks.*precision"):
        trsub.CompactMatrix(1.0, mixed.put(s[rows]), 1.0, comm=WORLD, xp=place.xp)


def weighted_norms(folder):
    from pylops_mpi import DistributedArray

    rows = own_rows(14)
    for kind in ("equal", "two values", "weights"):
        for seed, case in ((1, "definite"), (3, "hard")):
            (gamma, Psi, middle), A, g, radius, weights = problem_with_norm(
                seed, kind, case
            )
            best, M = optimum(A, g, radius, weights)[0], weights[rows]
            B = trsub.CompactMatrix(gamma, Psi[rows], middle, comm=WORLD)
            for form, accuracy in ((B, 1e-11), (B.matvec, 1e-8)):
                found = trsub.solve(form, g[rows], radius, norm=M, comm=WORLD)
                p = whole(found.step)
                assert agreed((found.value, found.multiplier))
                assert g @ p + p @ A @ p / 2 == pytest.approx(best, accuracy)
                assert p @ (weights * p) <= radius**2 * (1 + 1e-12)
                assert trsub.certify(form, g[rows], radius, found, norm=M, comm=WORLD)
    with pytest.raises(ValueError, match="not positive definite"):
        trsub.solve(B, g[rows], 1.0, norm=-M if LAST else M)
    scattered, M = DistributedArray.to_dist(g), DistributedArray.to_dist(weights)
    own = DistributedArray.to_dist(Psi).local_array
    B = trsub.CompactMatrix(gamma, own, middle, comm=WORLD)
    p = trsub.solve(B, scattered, radius, norm=M).step.asarray()
    assert g @ p + p @ A @ p / 2 == pytest.approx(best, 1e-11)


def minimization(folder):
    n, rows = 50, own_rows(50)
    function, x0 = coupled_quartic(n, rows)
    weights = np.logspace(0, 2, n)[rows]

    def hessp(x, v):
        return weights * (1 + 3 * (x - 1) ** 2) * v + 2 * WORLD.allreduce(v.sum()) / n

    for settings in [
        {},
        {"model": trsub.LSR1(len(x0), 4, comm=WORLD), "scaling": weights**-0.5},
        {"solver": trsub.ShapeChanging(), "scaling": None},
        {"hessp": hessp},
        {"storage": "float32"},
        {"preconditioner": lambda v: v / weights},
        {"preconditioner": lambda v: v / weights, "hessp": hessp},
    ]:
        result = trsub.minimize(function, x0, jac=True, comm=WORLD, gtol=1e-8, **settings)
        assert result.success
        assert agreed((result.fun, result.nfev, result.radius))
        assert np.abs(whole(result.x) - 1).max() < 1e-7

    for size in (n, 9000):
        part, upper = own_rows(size), np.linspace(0.5, 1.5, size)
        for settings in [{}, {"model": trsub.LSR1}, {"preconditioner": lambda v: v}]:
            box = trsub.Box(0, upper[part])
            result = trsub.minimize(
                *coupled_quartic(size, part), jac=True, comm=WORLD, bounds=box, **settings
            )
            assert result.success
            x, g = whole(result.x), whole(coupled_quartic(size, part)[0](result.x)[1])
            assert np.abs(np.clip(x - g, 0, upper) - x).max() <= 1e-5
            assert np.array_equal(whole(result.active_mask) == 1, x == upper)

    def stop_on_one_rank(x):
        if LAST:
            raise StopIteration

    result = trsub.minimize(function, x0, jac=True, comm=WORLD, callback=stop_on_one_rank)
    assert (result.status, result.nit) == (99, 1)
    spoiled = iter([False, LAST, *[False] * 999])
    result = trsub.minimize(
        lambda x: (function(x)[0], function(x)[1] + (np.nan if next(spoiled) else 0)),
        x0,
        jac=True,
        comm=WORLD,
    )
    assert result.success


def distributed_arrays(folder):
    import pylops
    import pylops_mpi

    values, n = np.linspace(1, 3, 25), 25
    rows = own_rows(n, unbalanced=False)
    shapes = WORLD.allgather((len(values[rows]),))
    g = pylops_mpi.DistributedArray(n, local_shapes=shapes)
    g[:] = values[rows]
    Q = pylops_mpi.MPIBlockDiag([pylops.Diagonal(values[rows])])
    B = trsub.CompactMatrix(1.0, np.eye(n)[rows], np.diag(values - 1), comm=WORLD)
    for operator, solver in [
        (B, None),
        (Q, trsub.Steihaug()),
        (Q, None),
        (Q.matvec, None),
    ]:
        found = trsub.solve(operator, g, 9.0, solver)
        assert isinstance(found.step, pylops_mpi.DistributedArray)
        assert_close(found.step.asarray(), -np.ones(n), 1e-6)
        assert trsub.certify(operator, g, 9.0, found).ok
    everywhere = pylops_mpi.DistributedArray(n, partition=pylops_mpi.Partition.BROADCAST)
    everywhere[:] = 1.0
    found = trsub.solve(lambda v: v, everywhere, 1.0)
    assert np.linalg.norm(found.step.local_array) == pytest.approx(1)
    if SIZE > 1:
        with pytest.raises(ValueError, match="g is a BROADCAST array"):
            trsub.solve(lambda v: v, everywhere, 1.0, comm=WORLD)
        with pytest.raises(ValueError, match="g is a BROADCAST array"):
            trsub.certify(lambda v: v, everywhere, 1.0, found, comm=WORLD)
    graded = np.geomspace(1, 1e20, n)[rows] * np.where(values[rows] == 1, -1, 1)
    problem = (lambda v: graded * v), np.ones(len(graded)), 2.0
    found = trsub.solve(*problem, comm=WORLD)
    serial = trsub.solve(np.diag(whole(graded)), np.ones(n), 2.0)
    assert found.value == pytest.approx(serial.value, rel=1e-9)
    assert found.converged
    assert trsub.certify(*problem, found, comm=WORLD).ok
    assert_close((B @ g).asarray(), values**2)
    assert_close(B.solve(g).asarray(), np.ones(n))

    def bowl(x):
        slope = Q @ x + g
        return (slope + g).dot(x) / 2, slope

    for extra in ({}, {"hess": lambda x: Q}, {"hessp": lambda x, v: Q @ v}):
        result = trsub.minimize(bowl, g, jac=True, **extra)
        assert result.success
        assert_close(result.x.asarray(), -np.ones(n), 1e-4)
    inverse = pylops_mpi.MPIBlockDiag([pylops.Diagonal(1 / values[rows])])
    result = trsub.minimize(bowl, g, jac=True, preconditioner=inverse)
    assert result.success
    assert result.nit <= 5
    result = trsub.minimize(bowl, g, jac=True, bounds=trsub.Box(g * -0.5))
    assert_close(result.x.asarray(), np.maximum(-values / 2, -1), 1e-4)
    assert np.array_equal(
        result.active_mask.local_array == -1, result.x.local_array == -values[rows] / 2
    )
    assert np.array_equal(g.local_array, values[rows])

    copies = pylops_mpi.DistributedArray(n, partition=pylops_mpi.Partition.BROADCAST)
    copies[:] = values
    step = trsub.solve(trsub.LSR1(n), copies, 1.0).step
    assert_close(step.local_array, -values / np.linalg.norm(values))
    if SIZE > 1:
        with pytest.raises(ValueError, match="same communicator"):
            trsub.solve(trsub.LSR1(len(g.local_array)), g, 1.0)
        local, shared = trsub.LBFGS(len(g.local_array)), trsub.LBFGS(n, comm=WORLD)
        for operator, v in [(local, g), (shared, copies)]:
            for call in (operator.dot, operator.solve, operator.spectrum().to_eigenbasis):
                with pytest.raises(ValueError, match=r"v is split over .* comm="):
                    call(v)
            with pytest.raises(ValueError, match=r"s is split over .* comm="):
                operator.update(v, v)
            assert operator.n_pairs == 0


def bad_input(folder):
    rows = own_rows(30)
    function, x0 = coupled_quartic(30, rows)
    Psi, ones = np.vander(np.linspace(0, 1, 30), 2)[rows], np.ones(len(x0))
    B = trsub.LBFGS.from_pairs(Psi, 2 * Psi + 1, comm=WORLD)
    before, found = B @ ones, trsub.solve(B, x0, 1.0)

    def one(bad, good):
        return bad if LAST else good

    def minimize(fun=function, start=x0, **more):
        return trsub.minimize(fun, start, **{"jac": True, "comm": WORLD} | more)

    nan, short = one(ones * np.nan, ones), one(ones[1:], ones)
    for call, message in [
        (lambda: trsub.CompactMatrix(1, nan, 1, comm=WORLD), "Psi contains NaN"),
        (
            lambda: trsub.CompactMatrix(1, one(Psi * 1j, Psi), np.eye(2), comm=WORLD),
            "complex",
        ),
        (lambda: trsub.CompactMatrix(RANK, ones, 1, comm=WORLD), "differs between ranks"),
        (lambda: trsub.CompactMatrix(1, ones, RANK, comm=WORLD), "differs between ranks"),
        (
            lambda: trsub.CompactMatrix(one(-1, -2), ones, 1, comm=WORLD),
            "differs between",
        ),
        (lambda: trsub.LSR1(3, one(0, 2), comm=WORLD), "memory is 0"),
        (lambda: trsub.LSR1.from_pairs(Psi, one(Psi.T, Psi), comm=WORLD), "transposed"),
        (lambda: B.update(ones, nan), "y contains NaN"),
        (lambda: B.update(short, ones), "s has shape"),
        (lambda: B @ short, "v has shape"),
        (lambda: B.solve(short), "v has shape"),
        (lambda: B.solve(ones, one(np.nan, 0)), "shift is nan"),
        (B.todense, "would gather"),
        (lambda: trsub.solve(B, nan, 1), "g contains NaN"),
        (lambda: trsub.solve(B, short, 1), "g has shape"),
        (lambda: trsub.solve(B, ones, one(-1, 1)), "radius is negative"),
        (lambda: trsub.solve(B, ones, RANK), "differs between ranks"),
        (lambda: trsub.Steihaug().solve(B, nan, 1), "g contains NaN"),
        (lambda: trsub.Steihaug().solve(lambda v: v * nan, ones, 1, comm=WORLD), "NaN"),
        (lambda: trsub.SSM().solve(np.copy, one("g", ones), 1, comm=WORLD), "g holds"),
        (lambda: trsub.LSTRS().solve(B, ones, 1), "cannot run distributed"),
        (
            lambda: trsub.solve(
                np.eye(len(ones)), ones, 1, trsub.MoreSorensen(), comm=WORLD
            ),
            "cannot",
        ),
        (lambda: trsub.certify(B, short, 1, found), "g has shape"),
        (lambda: minimize(start=nan), "x0 contains NaN"),
        (lambda: minimize(lambda x: (function(x)[0], short)), "gradient has shape"),
        (lambda: minimize(lambda x: (float(RANK), x)), "differs between ranks"),
        (lambda: minimize(lambda x: one(1.0, (1.0, x))), "pair"),
        (lambda: minimize(jac=None), "finite differences"),
        (lambda: minimize(maxiter=one(-1, 5)), "maxiter is -1"),
        (lambda: minimize(tol=one(-1, 1e-5)), "tol is negative"),
        (lambda: minimize(bounds=one([(0, 1)], None)), "differs between ranks"),
        (lambda: minimize(bounds=trsub.Box(one(2, 0), 1)), "leaves no room"),
        (lambda: minimize(bounds=trsub.Box(short)), "bounds has shape"),
        (lambda: minimize(constraints=one([{}], ())), "trust-constr"),
        (lambda: minimize(preconditioner=lambda v: v * nan), "NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
        assert np.array_equal(B @ ones, before)


class Counting:
    """A communicator that records each call that the package makes on it."""

    def __init__(self):
        self.calls, self.largest = collections.Counter(), 0

    def __getattr__(self, name):
        def call(*args):
            if not name.startswith("Get_"):
                self.calls[name] += 1
                self.largest = max(self.largest, args[0].size)
            return getattr(WORLD, name)(*args)

        return call


def collectives(folder):
    sizes = []
    for n in (1000, 100_000):
        comm, rows = Counting(), own_rows(n, unbalanced=False)
        problem = paper_experiment("4a", n)
        B = trsub.CompactMatrix(problem.gamma, problem.Psi[rows], problem.M, comm=comm)
        for g, count in [(problem.g, 1), (problem.Psi[:, 0] + 1e-9 * problem.g, 2)]:
            comm.calls.clear()
            trsub.solve(B, g[rows], 1.0)
            assert comm.calls.total() == count
        sizes.append(comm.largest)
        comm.calls.clear()
        options = {"jac": True, "memory": 10, "maxiter": 60, "gtol": 0}
        result = trsub.minimize(*coupled_quartic(n, rows), comm=comm, **options)
        assert comm.calls.total() <= 3.6 * result.nfev, (comm.calls, result.nfev)
        assert comm.largest <= 23**2 + 3
    assert sizes[0] == sizes[1]


def minimize_with(path, **more):
    return trsub.minimize(
        *coupled_quartic(50, own_rows(50)), jac=True, comm=WORLD, checkpoint=path, **more
    )


def assert_resumes_exactly(path):
    resumed, straight = minimize_with(path), minimize_with(None)
    assert resumed.success
    assert (resumed.nfev, resumed.fun) == (straight.nfev, straight.fun)
    assert np.array_equal(resumed.x, straight.x)


def files(folder):
    def ctrl_c_on_one_rank(intermediate_result):
        if LAST and intermediate_result.nit == 14:
            signal.raise_signal(signal.SIGINT)

    model = minimize_with(folder / "run", maxiter=7).model
    with pytest.raises(KeyboardInterrupt):
        minimize_with(folder / "run", callback=ctrl_c_on_one_rank)
    assert minimize_with(folder / "run", maxiter=0).nit == 14
    assert_resumes_exactly(folder / "run")

    model.save(folder / "B")
    ones = np.ones(model.shape[0])
    assert np.array_equal(trsub.load(folder / "B", comm=WORLD) @ ones, model @ ones)
    with pytest.raises(ValueError, match="written by 3 rank"):
        trsub.load(folder / "B")
    with pytest.raises(OSError, match="Could not write"):
        model.save(folder / "missing" / "B" if LAST else folder / "B")
    assert np.array_equal(trsub.load(folder / "B", comm=WORLD) @ ones, model @ ones)
    if LAST:
        (folder / "B.rank2b").write_bytes(b"damage")
    with pytest.raises(ValueError, match=r"B\.rank2b is damaged"):
        trsub.load(folder / "B", comm=WORLD)


def files_on_local_disks(folder):
    def disk(rank):
        (folder / f"disk{rank % SIZE}").mkdir(exist_ok=True)
        return folder / f"disk{rank % SIZE}" / "B"

    def refused(path, message):
        with pytest.raises(ValueError, match=message):
            storage.exists(path, ranks)
        with pytest.raises(ValueError, match=message):
            trsub.load(path, comm=WORLD)

    ranks, own = Ranks(WORLD), disk(RANK)
    B, other = (trsub.LSR1(2, gamma=gamma, comm=WORLD) for gamma in (2.0, 3.0))
    assert not storage.exists(own, ranks)
    with pytest.raises(OSError, match="Could not write"):
        B.save(folder / "missing" / "B" if LAST else own)
    assert not storage.exists(own, ranks)
    B.save(own)
    assert storage.exists(own, ranks)
    assert trsub.load(own, comm=WORLD).gamma == 2
    refused(disk(RANK + 1), "rank 0 does not find the index")
    refused(disk(-RANK), r"does not find .*B\.rank[12]b, its part")
    refused(disk(RANK) if LAST else folder / "B", "rank 0 does not find the index")

    for file in own.parent.iterdir():
        file.chmod(0o600)
    B.save(own)
    assert {file.stat().st_mode & 0o777 for file in own.parent.iterdir()} == {0o600}

    B.save(folder / "first")
    other.save(folder / "second")
    if LAST:
        os.replace(folder / "second.rank2b", folder / "first.rank2b")
    with pytest.raises(ValueError, match="from another save"):
        trsub.load(folder / "first", comm=WORLD)


def version_1(folder):
    rows = slice(*[0, 5, 12][RANK : RANK + 2])
    if RANK == 0:
        for file in stored.DATA.glob("run-v1-ranks.npz*"):
            shutil.copy(file, folder)
    WORLD.Barrier()

    def function(x):
        value, gradient = stored.objective(whole(x))
        return value, gradient[rows]

    settings = {"fun": function, "x0": stored.X0[rows], "comm": WORLD}
    stored.assert_goes_on("ranks", folder / "run-v1-ranks.npz", settings, rows)


def crash_while_saving(folder):
    def arm(intermediate_result):
        if LAST and intermediate_result.nit == 9:
            os.replace = die_once_rank_0_has_written

    def die_once_rank_0_has_written(*args):
        for _ in range(600):
            if (folder / "run.rank0a").exists() and (folder / "run.rank0b").exists():
                break
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGKILL)

    minimize_with(folder / "run", checkpoint_interval=0, callback=arm)


def resume_after_crash(folder):
    assert minimize_with(folder / "run", maxiter=0).nit == 8
    assert_resumes_exactly(folder / "run")


def failing_function(folder):
    def function(x):
        if LAST:
            (folder / "raised").touch()
            raise LookupError("the user's own fault")
        return 1.0, x

    trsub.minimize(function, np.ones(3), jac=True, comm=WORLD)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # also in a background job
    globals()[sys.argv[1]](Path(sys.argv[2]))
    print("finished", flush=True)
