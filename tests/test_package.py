import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import xfme
from xfme._quantities.quantity import _REGISTERED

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


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported(path):
    for node in nodes(path):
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


def test_there_are_few_enough_modules_to_find_ones_way():
    assert sum(path.stem != "__init__" for path in MODULES) <= 130


def test_one_assignment_to_a_line():
    packed = [
        (path.name, node.lineno)
        for path in MODULES
        for node in nodes(path)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert packed == []


def attributes_read(path):
    """Yield each use of some `attrs`, as the text of its owner and the name that is looked up."""
    for node in nodes(path):
        match node:
            case (
                ast.Subscript(holder, ast.Constant(name), ast.Load())
                | ast.Call(ast.Attribute(holder, "get" | "pop"), [ast.Constant(name), *_])
                | ast.Compare(ast.Constant(name), [ast.In() | ast.NotIn()], [holder])
            ) if ast.unparse(holder).endswith("attrs"):
                yield ast.unparse(holder), name


def test_only_the_view_and_the_quantities_know_what_is_stored():
    stored = set()
    for path in (Path(__file__).parent / "stored").glob("*.zip"):
        with xfme.open_fit(path) as fit:
            stored |= fit.attrs.keys()
    fresh = xfme.simulate(effect=1, n_samples=32).signal.fme.fit(formula="condition")
    stored |= fresh.attrs.keys()
    # "curve" and "coherence" are also the names of options, and "coherency" of a function.
    names = _REGISTERED.keys() - {"curve", "coherence", "coherency"}
    kinds = {kind.__name__ for kind in _REGISTERED.values()}
    for path in MODULES:
        if path.parent.name in ("_results", "_quantities"):
            continue
        for owner, name in attributes_read(path):
            # Recordings and coordinates have units too, and `dwt` describes its own basis.
            is_general = (name == "units" and "fit.attrs" not in owner) or path.stem == "dwt"
            assert name not in stored or is_general, (path, name)
        for node in nodes(path):
            text = ast.unparse(node) if isinstance(node, ast.Compare) else ""
            assert not any(f"'{name}'" in text for name in _REGISTERED), (path, text)
            assert not re.search(r"\.format [<>=]|stored_as", text), (path, text)
            assert getattr(node, "value", None) not in (*names, "format_version"), path
            assert getattr(node, "id", None) not in {"FORMAT_VERSION", *kinds} - {"Curves"}, path


def test_few_files_ask_whether_a_fit_is_pooled():
    asking = {
        path.name
        for path in MODULES
        for node in nodes(path)
        if isinstance(node, ast.Attribute) and node.attr in ("pooling", "keeps_sessions")
    }
    assert len(asking) <= 6, asking


def test_a_test_runs_through_few_files(tmp_path):
    """It runs in a process of its own, so that no cache hides a file."""
    x = xfme.simulate(n_replicates=48, n_samples=64, effect=0.1, block_length=4).signal
    x.fme.fit(formula="condition").to_netcdf(tmp_path / "fit.nc")
    code = f"""
import sys, xarray, xfme
fit, files = xarray.load_dataset({str(tmp_path / "fit.nc")!r}), set()
sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
fit.fme.test("condition")
sys.setprofile(None)
print(*files, sep="\\n")
"""
    files = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    ours = sorted(Path(name).name for name in files if Path(name).is_relative_to(ROOT))
    assert "wild_bootstrap.py" in ours
    assert len(ours) <= 16, ours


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
        "confidence_region", "correlation", "course", "dwt", "fit", "fit_store", "from_mne",
        "idwt", "measure", "open_fit", "open_recording", "parameterize", "periodogram", "plot",
        "pool", "report", "segment", "simulate", "spectrogram", "summary", "test",
    }  # fmt: skip
