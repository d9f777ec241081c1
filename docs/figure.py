"""Draw the manual's figures, and print what its worked study quotes: python docs/figure.py

The real recordings are read from the folder that XFME_DATA names.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import mne_bids
import numpy as np
import xarray as xr

import xfme

DOCS = Path(__file__).resolve().parent
DATA = Path(os.environ["XFME_DATA"]).resolve()
DPI = 80
COMMANDS = """\
fit eegmat fit.zarr --segment 2 --n-tapers 3 --fmax 45 --outliers exclude
pool fit.zarr study.zarr --formula task --groups subject
test study.zarr task --adjust resample --output task.csv
report study.zarr
table study.zarr task --kind relative --region back=O1,O2,P3,P4,Pz --fmin 1 --adjust resample"""


def recording(name: str) -> xr.DataArray:
    return xr.load_dataset(DATA / f"{name}.nc").signal


def workflow() -> None:
    """Run the README's example, and keep its figure."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    exec(readme.partition("```python")[2].partition("```")[0], {})
    plt.savefig(DOCS / "workflow.png", dpi=DPI)


def overview() -> None:
    truth = xfme.simulate(
        n_replicates=256,
        n_samples=512,
        correlation="serial",
        effect=lambda frequency: 1.5 * np.exp(-0.5 * ((frequency - 22) / 2) ** 2),
        block_length=4,
    )
    fit = truth.signal.assign_attrs(units="µV").fme.fit(formula="condition", fmax=60)
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
    fit.fme.plot.spectrum(ax=axes[0]).set_title("The population")
    fit.fme.plot.predicted(ax=axes[1]).set_title("Each trial, drifting")
    fit.fme.plot.effect(ax=axes[2], resolution=1).set_title("Where the conditions differ")
    figure.savefig(DOCS / "overview.png", dpi=90)


def write_bids(x: xr.DataArray, root: str) -> None:
    """One file for each subject and condition."""
    info = mne.create_info(x.channel.values.tolist(), 125.0, "eeg")
    for number, subject in enumerate(x):
        for task, (_, own) in zip(
            ("rest", "subtraction"), subject.groupby("condition"), strict=True
        ):
            raw = mne.io.RawArray(1e-6 * own.values.reshape(len(own), -1), info)
            path = mne_bids.BIDSPath(f"{number:02d}", task=task, datatype="eeg", root=root)
            mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)


def worked_study() -> None:
    write_bids(recording("eeg_arithmetic"), "eegmat")
    for line in COMMANDS.splitlines():
        subprocess.run([sys.executable, "-m", "xfme", *line.split()], check=True)
    study = xfme.open_fit("study.zarr").load()
    bands = {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
    study.fme.plot.scalp(bands, term="task").fig.savefig(DOCS / "study-scalp.png", dpi=DPI)
    one = study.sel(channel="O1")
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
    one.fme.plot.conditions("task", ax=axes[0], log_frequency=True)
    one.fme.plot.effect("task", ax=axes[1])
    xfme.open_fit("fit.zarr").sel(session="sub-07_task-rest", channel="O1").fme.plot.predicted(
        ax=axes[2]
    )
    figure.savefig(DOCS / "study-o1.png", dpi=DPI)


def course() -> None:
    x = recording("eeg_cueing")
    study = x.fme.fit(formula="cr(minute, df=4)", n_tapers=3, fmin=2, fmax=40).fme.pool("subject")
    bands = {"alpha": (8, 13), "fast": (20, 40)}
    print(study.fme.test("minute", adjust="resample").p_value.to_series())
    change = study.fme.course("minute", bands, reference=1, at={"minute": 3.5})
    print(10 / np.log(10) * change.reset_coords(drop=True).to_dataframe())
    study.fme.plot.course("minute").fig.savefig(DOCS / "course-map.png", dpi=DPI)
    drawn = study.sel(channel=["TP9", "AF7"]).fme.plot.course("minute", bands)
    drawn.fig.savefig(DOCS / "course-bands.png", dpi=DPI)


def changes_in_time() -> None:
    x = recording("eeg_motor").sel(channel="C3")
    fit = x.isel(trial=x.condition.isin(["left", "right"]).values).fme.fit(window=0.5, fmax=40)
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.7), layout="constrained")
    fit.fme.plot(baseline=(-1.5, -0.25), ax=axes[0])
    fit.fme.plot.band_power({"mu and beta": (8, 25)}, baseline=(-1.5, -0.25), ax=axes[1])
    figure.savefig(DOCS / "time.png", dpi=DPI)


def coherence() -> None:
    fit = recording("eeg_arithmetic").fme.fit(
        pairs="all", fmax=40, formula="condition", predict=False
    )
    study = fit.fme.pool("subject")
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
    study.sel(pair="F3-F4").fme.plot.conditions(ax=axes[0])
    study.fme.plot.pairs({"alpha": (8, 13)}, ax=axes[1])
    study.fme.plot.pairs({"alpha": (8, 13)}, term="condition", ax=axes[2])
    figure.savefig(DOCS / "coherence.png", dpi=DPI)


if __name__ == "__main__":
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for draw in (workflow, overview, worked_study, course, changes_in_time, coherence):
            draw()
