"""The Pythons and library versions to test with. The argument names what to print."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# The newest Python that the tests must cover. It evaluates annotations lazily.
NEWEST_WANTED = (3, 14)
# These extras are too large to install in every environment.
LARGE_EXTRAS = ("torch", "jax")
ASK_VERSION = "import ensurepip, sys; print(*sys.version_info[:4])"


def pythons():
    """Return the released Pythons on PATH and in pyenv, by their (major, minor)."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*sorted(pyenv.glob("versions/3.*/bin")), *map(Path, os.get_exec_path())]
    found = {sys.version_info[:2]: sys.executable}
    for folder in folders:
        for path in folder.glob("python3.[1-9][0-9]"):
            key = (3, int(path.suffix[1:]))
            if key not in found and os.access(path, os.X_OK):
                # A pyenv shim exists even where its Python is not selected.
                answer = subprocess.run([path, "-c", ASK_VERSION], capture_output=True)
                if answer.stdout.strip().endswith(b"final"):
                    found[key] = str(path)
    return found


def choose(pick, wanted):
    """Return the first or last supported Python, and say so if it falls short."""
    found = {key: path for key, path in pythons().items() if key >= lowest_supported()}
    chosen = pick(found)
    if pick(chosen, wanted) != chosen:
        print(
            "WARNING: Python {}.{} is missing, ".format(*wanted)
            + "so these tests run on {}.{} instead.".format(*chosen),
            file=sys.stderr,
        )
    return found[chosen]


def newest_python():
    """Return the newest Python. If that is too old, first try to install one."""
    folder = ROOT.resolve() / ".venv-python"
    os.environ["PATH"] += f"{os.pathsep}{folder / 'bin'}"
    if max(pythons()) < NEWEST_WANTED and shutil.which("micromamba"):
        package = "python={}.{}".format(*NEWEST_WANTED)
        print(f"Installing {package} from conda-forge in {folder}", file=sys.stderr)
        command = ["micromamba", "create", "--yes", "--quiet", "--prefix", folder]
        subprocess.run([*command, "--channel", "conda-forge", package], stdout=sys.stderr)
    return choose(max, NEWEST_WANTED)


def lowest_supported():
    """Return the (major, minor) of ``requires-python``."""
    return tuple(map(int, re.findall(r"\d+", PROJECT["requires-python"])[:2]))


def lower_bounds():
    """Return the lower bound of each library that a user may need."""
    extras = PROJECT["optional-dependencies"]
    needed = [*PROJECT["dependencies"]]
    needed += [line for name in ("plot", "mpi", *LARGE_EXTRAS) for line in extras[name]]
    if unbounded := [line for line in needed if ">=" not in line]:
        sys.exit(f"pyproject.toml gives no lower bound for {unbounded}; add one.")
    return dict(line.split(">=") for line in needed)


def installed():
    """Return this environment's versions, on one line."""
    names = (name for name in lower_bounds() if find_spec(name.replace("-", "_")))
    libraries = (f"{name} {version(name)}" for name in names)
    return ", ".join([f"Python {sys.version.split()[0]}", *libraries])


COMMANDS = {
    "newest-python": newest_python,
    "lowest-python": lambda: choose(min, lowest_supported()),
    "lower-bounds": lambda: "\n".join(map("==".join, lower_bounds().items())),
    "installed": installed,
}

if __name__ == "__main__":
    print(COMMANDS[sys.argv[1]]())
