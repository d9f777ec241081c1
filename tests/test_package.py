import ast
import subprocess
import sys
from pathlib import Path

import xfme

ROOT = Path(xfme.__file__).parent
LAYERS = [{"_errors", "_version"}, {"_kernels"}, {"_labelled"}, {"_stores", "_plots"}]
NOT_IN_KERNELS = {"xarray", "dask", "pandas", "zarr", "matplotlib"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def layer(name):
    return next((number for number, names in enumerate(LAYERS) if name in names), len(LAYERS))


def test_imports_point_one_way():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for module in imported(path):
            package, part, *_ = *module.split("."), ""
            assert package != "xfme" or layer(part) <= layer(own), (path, module)
            assert own != "_kernels" or package not in NOT_IN_KERNELS, (path, module)


def test_importing_loads_nothing_heavy():
    code = "import sys, xfme._cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {
        "matplotlib",
        "mne",
        "formulaic",
        "dask",
        "zarr",
        "scipy.signal",
        "scipy.stats",
    }


def test_the_public_names():
    assert {name for name in vars(xfme) if not name.startswith("_")} == {
        "XfmeError", "band", "band_power", "confidence_region", "correlation", "dwt", "fit",
        "fit_store", "from_mne", "idwt", "open_fit", "periodogram", "plot", "pool", "report",
        "segment", "simulate", "summary", "test",
    }  # fmt: skip
