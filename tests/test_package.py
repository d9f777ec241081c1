import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import xfme

ROOT = Path(xfme.__file__).parent
MODULES = sorted(ROOT.rglob("*.py"))
# The subjects from the bottom up. A module may import from its own and from those before it. All
# kernels stand below all other modules, and have an order of their own.
BASICS = ["_version", "_errors", "_arrays", "_private"]
KERNELS = [
    "_wavelets", "_quantities", "_results", "_model", "_inference", "_study", "_questions",
    "_paper", "_simulation",
]  # fmt: skip
SUBJECTS = [
    "_inputs", "_design", "_recordings", "_quantities", "_wavelets", "_results", "_model",
    "_inference", "_study", "_questions", "_paper", "_simulation", "_sources", "_stores", "_plots",
    "_report", "_accessor", "__init__", "_cli", "__main__",
]  # fmt: skip
NOT_IN_KERNELS = {"xarray", "dask", "pandas", "zarr", "matplotlib"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def place(parts):
    """A module's position in the order. A subject that the order does not list is an error."""
    subject, *rest = parts or ["__init__"]
    if subject in BASICS:
        return 0, BASICS.index(subject)
    return (1, KERNELS.index(subject)) if "kernels" in rest else (2, SUBJECTS.index(subject))


def test_imports_point_one_way():
    for path in MODULES:
        own = path.relative_to(ROOT).with_suffix("").parts
        for module in imported(path):
            package, *parts = module.split(".")
            assert package != "xfme" or place(parts) <= place(own), (path, module)
            assert "kernels" not in own or package not in NOT_IN_KERNELS, (path, module)


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in MODULES if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_loads_nothing_heavy():
    code = "import sys, xfme._cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {
        "matplotlib",
        "mne",
        "h5py",
        "formulaic",
        "dask",
        "zarr",
        "scipy.signal",
        "scipy.stats",
    }


def test_the_public_names():
    assert {name for name in vars(xfme) if not name.startswith("_")} == {
        "XfmeError", "band", "band_power", "clusters", "coherence", "coherency", "combine",
        "confidence_region", "correlation", "dwt", "fit", "fit_store", "from_mne", "idwt",
        "measure", "open_fit", "open_recording", "parameterize", "periodogram", "plot", "pool",
        "report", "segment", "simulate", "spectrogram", "summary", "test",
    }  # fmt: skip
