"""The samples that each release stored, and how they are put to use; see README.md."""

import atexit
import enum
import functools
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import attrs
import numpy as np
from scipy.sparse.linalg import LinearOperator

import trsub
import trsub.testing
from tests.data import users
from tests.data.users import X0, N, W
from trsub.solvers import obs

ARCHIVES = Path(__file__).parent
# Numbers that look random, and that no change of a generator can touch.
TABLE = np.sin(np.arange(1.0, 16 * N + 1) ** 2).reshape(N, 16)
S, V = TABLE[:, :12], TABLE[:, 12]
Y = W[:, None] * S
INDEFINITE = (-0.5, TABLE[:, 13:], np.diag([2.0, -1.0, 0.5]))
# The saved runs are this many iterations old.
STOP = 25
LOWER, UPPER = -1.5 / W, np.where(np.arange(N) == 3, 0.5, np.inf) / W


@functools.cache
def unpacked():
    """Return a temporary folder that holds the contents of all archives."""
    folder = tempfile.mkdtemp(prefix="trsub-samples-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for archive in ARCHIVES.glob("*.zip"):
        shutil.unpack_archive(archive, folder)
    return Path(folder)


def checkpoints():
    """Return the arguments of ``minimize`` for each file ``run-<name>.npz``."""
    kinds = {
        "default": {},
        "lsr1": {"model": trsub.LSR1, "memory": 3},
        "users-model": {"model": users.Broyden, "memory": 3},
        "bounds": {"bounds": trsub.Box(LOWER, UPPER)},
        "fixed-sizes": {"scaling": 1 / W, "memory": 3},
        "unscaled": {"scaling": None},
        "preconditioner": {"preconditioner": users.precondition},
        "float32": {"storage": "float32"},
        "complex": {"fun": users.complex_function, "x0": users.Z0},
        "forward": {"fun": users.value, "jac": None},
        "central": {"fun": users.value, "jac": "3-point"},
        "hessian": {"hess": users.hessian},
        "hessian-product": {"hessp": users.hessian_product, "scaling": 1 / W},
        "self-scaled": {"model": trsub.SelfScaledBFGS},
        "kink": {"fun": users.kinked_function},
        "noise-probe": {"fun": users.kinked_function},
        "converged": {},
        "converged-differences": {"fun": users.value, "jac": None},
    }
    common = {"fun": users.function, "x0": X0, "jac": True, "history": True}
    return {name: common | kind for name, kind in kinds.items()}


def on_ranks(comm):
    """Return the arguments for ``run-ranks.npz``, which two ranks wrote."""
    rows = slice(*[0, 3, N][comm.rank : comm.rank + 2])

    def function(x):
        f, g = users.function(np.concatenate(comm.allgather(x)))
        return f, g[rows]

    return {"fun": function, "x0": X0[rows], "jac": True, "history": True, "comm": comm}


def updated(B, pairs=range(9), convert=np.asarray):
    for j in pairs:
        B.update(convert(S[:, j]), convert(Y[:, j]))
    return B


def advanced(run, trials=STOP):
    """Give a TrustRegion so many evaluations, or fewer if it ends."""
    for _ in range(trials):
        if run.status is None:
            run.tell(*evaluation(run.ask()))
    return run


def evaluation(x):
    if getattr(x, "requires_grad", False):
        return (users.tensor_value(x),)
    if not isinstance(x, np.ndarray):
        f, g = users.function(x.double().numpy())
        return x.new_tensor(f), x.new_tensor(g)
    if np.iscomplexobj(x):
        return users.complex_function(x)
    f, g = users.function(x.ravel())
    return f, g.reshape(x.shape)


def operators():
    B = updated(trsub.LBFGS(N, 3))
    compact = trsub.CompactMatrix(*INDEFINITE)
    started = trsub.HessianUpdate(trsub.LSR1, 4, 2.0)
    started.initialize(N, "inv_hess")
    return {
        "compact": compact,
        "compact-borrowed": trsub.CompactMatrix(*INDEFINITE, copy=False),
        "lbfgs": B,
        "lbfgs-empty": trsub.LBFGS(N),
        "lsr1": updated(trsub.LSR1(N, 3)),
        "lsr1-safe": updated(trsub.LSR1(N, 4, trsub.SafeGamma(1.5, 3.0))),
        "lsr1-fixed": updated(trsub.LSR1(N, 2, -1.0)),
        "users-broyden": updated(users.Broyden(N, 3, users.ScaledGamma(1.5), phi=0.25)),
        "users-compact": users.Labelled("mine", *INDEFINITE),
        "inverse": B.inverse(0.5),
        "sum": B + 2 * compact,
        "product": (-((B @ compact.inverse()) ** 2) / 3).T,
        "spectrum": compact.spectrum(),
        "complement-gamma": updated(trsub.LBFGS(N, 3, users.LargerComplement())),
        "initial-weights": updated(trsub.PreconditionedQuasiNewton(trsub.LSR1(N, 3), W)),
        "initial-matrix": updated(
            trsub.PreconditionedQuasiNewton(trsub.LBFGS(N, 3), np.diag(W) + 0.1)
        ),
        "hessian-update-new": trsub.HessianUpdate(trsub.LBFGS, 3),
        "hessian-update": updated(started, range(3)),
    }


def subproblems():
    B = trsub.CompactMatrix(*INDEFINITE)
    solution, spy = trsub.solve(B, V, 2.0), users.Spy()
    spy.solve(B, V, 2.0)
    diagonal = obs.DiagonalProblem([-1.0, 2.0, 3.0], [1.0, 1.0, 0.5], 1.0, True)
    return {
        "solution": solution,
        "solution-steihaug": trsub.solve(B, V.reshape(2, -1), 2.0, trsub.Steihaug()),
        "least-squares": trsub.solve_least_squares(TABLE[:, :5], V, radius=0.1),
        "certificate": trsub.certify(B, V, 2.0, solution),
        "certificate-failed": trsub.certify(B, V, 1.0, solution),
        "cases": list(trsub.Case),
        "obs": trsub.OBS(),
        "obs-handlers": trsub.OBS(handlers=[users.StayPut(), *obs.DEFAULT_HANDLERS]),
        "more-sorensen": trsub.MoreSorensen(tol=1e-9, maxiter=77),
        "ssm": trsub.SSM(tol=1e-9, max_matvecs=500, seed=3),
        "lstrs": trsub.LSTRS(tol=1e-9, maxiter=55),
        "steihaug": trsub.Steihaug(tol=1e-3, preconditioner=users.precondition),
        "shape-changing": trsub.ShapeChanging(),
        "users-solver": users.Cauchy(0.5),
        "users-steihaug": users.NamedSteihaug(tol=1e-4, name="theirs"),
        "operand": spy.seen,
        "diagonal-problem": diagonal,
        "diagonal-solution": obs.solve_diagonal(diagonal),
        "laplacian": trsub.testing.shifted_laplacian(3),
        "experiment": trsub.testing.paper_experiment(
            next(iter(trsub.testing.EXPERIMENTS)), n=20
        ),
        "deblurring": trsub.testing.deblurring(16),
    }


def rules():
    modules = (trsub, trsub.testing, obs)
    public = [getattr(m, name) for m in modules for name in m.__all__]
    return {
        "gamma-rules": [
            trsub.FixedGamma(2.0),
            trsub.LatestGamma(),
            trsub.LargestGamma(),
            trsub.SafeGamma(1.5, 3.0),
            users.ScaledGamma(1.5),
        ],
        "radius-rules": [trsub.QuickRadius(3.0), users.Textbook(2.5)],
        "scalings": [trsub.LearnedDiagonal(5, 4.0, 1.0), users.Secant(0.1)],
        "trial": trsub.Trial(2.0, 1.0, 0.5, 0.75, -1.0),
        "statuses": list(trsub.Status),
        "names": [*filter(callable, public), trsub.plot.history, trsub.plot.secular],
        "box": trsub.Box(LOWER, 2.0),
        "self-scaled": trsub.SelfScaledBFGS(),
    }


def budget(name):
    """Return the limit at which the run of a checkpoint is stopped."""
    # The last calls of these runs measure the noise in f; "kink" stops before them.
    calls_left = {"kink": 20, "noise-probe": 4}
    if name in calls_left:
        return {"maxfev": trsub.minimize(**checkpoints()[name]).nfev - calls_left[name]}
    if name.startswith("converged"):
        return {}
    return {"maxiter": 6 if "hessian" in name else STOP}


def runs():
    settings = checkpoints()["bounds"]
    asked = advanced(trsub.TrustRegion(X0, bounds=settings["bounds"]))
    asked.ask()
    users_own = {"model": users.Broyden(N, 3), "radius_rule": users.Textbook(2.5)}
    return {
        "result-bounds": trsub.minimize(**settings, maxiter=STOP),
        "result-preconditioner": trsub.minimize(
            users.function, X0, jac=True, preconditioner=users.precondition, maxiter=STOP
        ),
        "loop-default-told": advanced(trsub.TrustRegion(X0)),
        "loop-bounds-asked": asked,
        "loop-hessian-told": advanced(trsub.TrustRegion(X0, hessian=users.hessian), 6),
        "loop-users-told": advanced(users.Logged(X0, **users_own)),
        "loop-new": trsub.TrustRegion(X0, model=trsub.LSR1, scaling=1 / W),
        "loop-lsr1-told": advanced(trsub.TrustRegion(X0, model=trsub.LSR1)),
        "loop-complex-told": advanced(trsub.TrustRegion(users.Z0)),
        "loop-preconditioner-told": advanced(
            trsub.TrustRegion(X0, preconditioner=users.precondition)
        ),
        "loop-self-scaled-told": advanced(
            trsub.TrustRegion(X0, model=trsub.SelfScaledBFGS)
        ),
        "result-converged": trsub.minimize(**checkpoints()["converged"]),
        "result-self-scaled": trsub.minimize(**checkpoints()["self-scaled"]),
    }


def optimizers():
    """Return the type of the parameters, and the options, for each ``optimizer-*.pt``."""
    return {
        "default": ("float64", {}),
        "float32": ("float32", {"memory": 4}),
        "bounds": ("float64", {"bounds": (-1.3, 0.8), "scaling": "auto", "memory": 4}),
        "lsr1": ("float64", {"model": trsub.LSR1, "memory": 4}),
        "self-scaled": ("float64", {"model": trsub.SelfScaledBFGS}),
        "new": ("float64", {}),
    }


def new_optimizer(name):
    import torch

    import trsub.torch

    dtype, options = optimizers()[name]
    x0 = torch.tensor(X0, dtype=getattr(torch, dtype))
    parameters = [torch.nn.Parameter(part.clone()) for part in (x0[:3], x0[3:])]
    return trsub.torch.TrustRegion(parameters, max_iter=10, **options)


def train(optimizer, steps):
    """Make so many steps, and return the loss after them."""
    import torch

    def closure():
        optimizer.zero_grad()
        loss = users.tensor_value(torch.cat(optimizer.param_groups[0]["params"]))
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return closure().item()


def observe(thing):
    """Use an object through its public names, and return what it does as plain data."""
    match thing:
        case enum.Enum():
            return [type(thing).__name__, thing.name, thing.value]
        case None | bool() | int() | float() | str():
            return thing
        case list() | tuple():
            return [observe(item) for item in thing]
        case {"radius": np.ndarray()}:  # a history
            return {name: [len(a), float(a.sum())] for name, a in thing.items()}
        case dict():
            return {name: observe(item) for name, item in thing.items()}
        case _ if hasattr(thing, "__qualname__"):
            return thing.__name__
        case _ if hasattr(thing, "tolist"):
            array = np.asarray(thing.tolist())
            return (
                np.stack([array.real, array.imag]) if array.dtype == complex else array
            ).tolist()
    seen = {"class": type(thing).__name__}
    if attrs.has(type(thing)):
        seen |= {f.name: getattr(thing, f.name) for f in attrs.fields(type(thing))}
    if type(thing).__module__ == users.__name__:
        own = ("phi", "notes", "label", "factor", "share", "growth", "weight", "log")
        seen |= {name: getattr(thing, name) for name in own if hasattr(thing, name)}
    seen |= behaviour(thing)
    return observe({k: v for k, v in seen.items() if not k.startswith("_")})


def behaviour(thing):
    match thing:
        case trsub.CompactQuasiNewton():
            return {
                "product": times_v(thing.todense()),
                "pairs": [times_v(part.T) for part in thing.pairs()],
                "settings": [thing.memory, thing.n_pairs, thing.gamma, thing.gamma_rule],
                "dtype": str(thing.dtype),
                "library": type(thing.todense()).__module__.partition(".")[0][:3],
                "updated": updated(thing.copy(), range(9, 12)) @ V
                if thing.dtype == float
                else None,
            }
        case trsub.CompactMatrix():
            return {
                "product": thing @ V[0].repeat(thing.shape[0]),
                "min": thing.spectrum().min,
            }
        case trsub.Spectrum():
            return {"projection": thing.from_eigenbasis(thing.to_eigenbasis(V))}
        case trsub.HessianUpdate():
            if "(n=" not in repr(thing):
                thing.initialize(N, "hess")
            return {"product": updated(thing, [9]).dot(V), "B": thing.operator}
        case trsub.SubproblemSolver():
            B = trsub.CompactMatrix(*INDEFINITE)
            return {"value": thing.solve(B, V, 2.0).value}
        case trsub.Operand():
            return {"product": thing @ V, "n": thing.n}
        case trsub.Certificate():
            return {"ok": thing.ok}
        case obs.DiagonalProblem():
            return {"gaps": thing.gaps, "solution": obs.solve_diagonal(thing).step}
        case trsub.TrustRegion():
            names = ("x", "fun", "jac", "nit", "status", "gtol", "optimality", "radius")
            result = thing.result()
            counts = {"nfev": result.nfev, "model": result.get("model")}
            return {name: getattr(thing, name) for name in names} | counts
        case trsub.testing.Deblurring():
            return {"B": None, "blur": None, "g": thing.g[3], "sharp": thing.sharp[5]} | {
                "observed": thing.observed[5]
            }
        case LinearOperator():
            return {"class": None, "product": thing @ V}
        case _ if hasattr(thing, "toarray"):
            return {"dense": thing.toarray()}
    return {}


def times_v(matrix):
    return np.reshape(matrix.tolist(), (-1, N)) @ V


def run_summary(result):
    names = ("x", "fun", "jac", "nit", "nfev", "status", "history")
    summary = {name: result[name] for name in names}
    if result.get("model") is not None:
        S, Y = result.model.pairs()
        summary |= {"n_pairs": result.model.n_pairs, "s": S[:, -1], "y": Y[:, -1]}
    return observe(summary)


def write_json(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in entries]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_samples(folder):
    folder.mkdir()
    things = operators() | subproblems() | rules() | runs()
    for name, thing in things.items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(thing, 4))
    expected = {name: observe(thing) for name, thing in things.items()}
    expected |= write_checkpoints(folder) | write_optimizers(folder)
    write_json(folder / "expected.json", expected)


def write_checkpoints(folder):
    expected = {}
    for name, settings in checkpoints().items():
        path = folder / f"run-{name}.npz"
        saved = trsub.minimize(**settings, checkpoint=path, **budget(name))
        end = trsub.minimize(**settings)
        expected[path.stem] = run_summary(saved) | {"end": [end.fun, end.nfev]}
    return expected


def write_optimizers(folder):
    import torch

    expected = {}
    for name in optimizers():
        optimizer = new_optimizer(name)
        loss = train(optimizer, 0 if name == "new" else 2)
        parameters = [p.detach().clone() for p in optimizer.param_groups[0]["params"]]
        torch.save(optimizer, folder / f"optimizer-{name}.pt")
        state = {"parameters": parameters, "optimizer": optimizer.state_dict()}
        torch.save(state, folder / f"state-dict-{name}.pt")
        expected[f"optimizer-{name}"] = observe(
            {
                "parameters": parameters,
                "status": optimizer.status,
                "counts": list(state["optimizer"]["state"].values()),
                "losses": [loss, train(optimizer, 1), train(optimizer, 20)],
            }
        )
    return expected


if __name__ == "__main__":
    release = sys.argv[1]
    if (ARCHIVES / f"{release}.zip").exists():
        sys.exit(f"{release}.zip exists, and an archive is never written again.")
    with tempfile.TemporaryDirectory() as temporary:
        write_samples(Path(temporary) / release)
        shutil.make_archive(ARCHIVES / release, "zip", temporary)
