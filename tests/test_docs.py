"""The code in the README, the docs, the docstrings and the examples runs."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit

import xfme

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
README, WORKFLOW = PAGES[0], ROOT / "docs" / "workflow.md"
RECIPES, LAB_FILES = ROOT / "docs" / "inputs.md", ROOT / "docs" / "recordings.md"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page):
    """Python and shell blocks, but for those that the page marks as untested."""
    text = page.read_text(encoding="utf-8")
    return re.findall(r"(?<!<!-- untested -->\n)^```(python|sh)\n(.*?)^```", text, re.M | re.S)


def run_page(page, command):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            if line.startswith("xfme "):
                assert command(*shlex.split(line, comments=True)[1:])[0] == 0, line
    return names


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p) and p not in (README, WORKFLOW, RECIPES, LAB_FILES)],
    ids=lambda p: p.name,
)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")  # as xarray appends to a fit's store
def test_pages(page, command):
    run_page(page, command)


def test_the_readmes_steps_on_a_cluster_equal_the_direct_fit(command):
    names = run_page(README, command)
    assert names["coefficients"].chunks
    assert_same_fit(
        names["fit"], names["truth"].signal.fme.fit(formula="condition", n_tapers=3, fmax=60)
    )


def test_the_workflow_has_the_chunks_and_the_numbers_that_it_states(command):
    names = run_page(WORKFLOW, command)
    for name in ("spectra", "coefficients", "lazy"):
        assert names[name].chunksizes["replicate"] == (16, 16)
    assert_same_fit(names["fit"], names["truth"].signal.fme.fit(formula="condition", fmax=40))
    assert abs(names["tides"].population.idxmax() - 24 / 12.42) < 1 / 30


@pytest.mark.filterwarnings("ignore:SelectableGroups dict")  # as ObsPy loads, on Python 3.11
def test_the_recipes_for_a_labs_files(command):
    names = run_page(LAB_FILES, command)
    assert "task:group" in names["study"].term
    for trace in names["obspy"].read("quake.mseed"):
        x = xr.DataArray(trace.data.reshape(15, 200), dims=("replicate", "time"))
        assert_same_fit(names["seismic"].sel(session=trace.id), x.fme.fit(fs=100))
    assert names["sound"].population.idxmax("frequency").values.tolist() == [440, 440]


def test_recipes(data, recording):
    for name in ("meg_shin_subject1.mat", "eeg_ssvep_run1.csv"):
        Path(name).symlink_to(data / name)
    names, fits = {}, []
    for _, code in (block for block in blocks(RECIPES) if block[0] == "python"):
        exec(code, names)
        fits.append(names["fit"])
    _, matlab, table = fits
    expected = recording("meg_shin").sel(subject=1).fme.fit()
    assert_same_fit(matlab.rename(trial="replicate"), expected, 1e-3, ["population", "predicted"])
    assert (table.fs, table.sizes["replicate"]) == (256, 60)
    assert abs(table.population.sel(channel="TP9", frequency=slice(40, 80)).idxmax() - 60) < 0.5


@pytest.mark.parametrize("name", [*(name for name in xfme.__all__ if name[0] != "_"), "Plots"])
def test_docstrings(name):
    public = type(xfme.plot(xr.Dataset())) if name == "Plots" else getattr(xfme, name)
    names = {"np": np, "xr": xr, "xfme": xfme}
    test = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed
    related = re.search(r"See Also\n *-+\n(.*?)\n\n", public.__doc__ + "\n\n", re.S)
    assert related or name in ("XfmeError", "Plots", "plot")
    assert set(re.findall(r"^ *(\w+) : ", related[1] if related else "", re.M)) <= {*xfme.__all__}
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert re.search(rf"^::: xfme\.(\w+\.)*{name}$", reference, re.MULTILINE)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples(example, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    done = subprocess.run([sys.executable, example], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout


def test_the_equations_name_every_file_of_the_default_method():
    kernels = {path.name: path.parts[-3] for path in ROOT.glob("xfme/*/kernels/[a-z]*.py")}
    pages = [(ROOT / "docs" / name).read_text("utf-8") for name in ("estimator.md", "pooling.md")]
    named = set(re.findall(r"`(\w+\.py)`", "".join(pages)))
    assert named <= kernels.keys()
    others = ("_paper", "_simulation", "_results")
    assert {name for name, subject in kernels.items() if subject not in others} <= named


@pytest.mark.parametrize("page", ["estimator.md", "pooling.md", "remarks.md"])
def test_each_constant_has_its_name_in_the_code(page):
    table = (ROOT / "docs" / page).read_text("utf-8").partition("\n## Constants")[2]
    rows = [line.split("|")[1:3] for line in table.splitlines() if ".py` |" in line]
    assert rows
    for names, file in rows:
        (path,) = ROOT.glob(f"xfme/**/{file.strip(' `')}")
        assert re.fullmatch(r" (`\w+`,? )+", names), names
        for name in re.findall(r"\w+", names):
            assert re.search(rf"^{name} = ", path.read_text("utf-8"), re.MULTILINE), name
