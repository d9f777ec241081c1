"""A simulated study of patients and controls, from its store to its report."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy
import xarray as xr

import xfme
from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._sources.location import Location
from xfme._sources.readers.formats import open_tree
from xfme._stores.saving import save_new

_FRONTAL = ["F3", "Fz", "F4"]
_CENTRAL = ["C3", "C4"]
_POSTERIOR = ["P3", "P4", "O1", "O2"]
_GROUPS = ["control", "patient"] * 10
_N_TRIALS = 96
_BLOCK_LENGTH = 12
_BLINK_SHARE = 0.03
_N_TAPERS = 3
_FMAX = 40.0
_ALPHA = 0.05
_STORY = f"""\
Simulated {len(_GROUPS)} patients and controls, with {_N_TRIALS} trials of EEG each, into {{}}.
Rest and a task alternate in blocks of {_BLOCK_LENGTH}. The trials drift, and some have a blink.
The truth: the task lowers posterior alpha, equally in both groups, and patients have
more frontal theta.
"""


def run_demo(folder: Path) -> None:
    """Write the recording, its fit and two reports into `folder`, and compare with the truth."""
    rng = np.random.default_rng(0)
    truth = xr.concat([_subject(group, rng) for group in _GROUPS], "subject")
    truth = truth.assign_coords(subject=np.arange(1, len(_GROUPS) + 1), group=("subject", _GROUPS))
    source = folder / "recording.zarr"
    _store(truth[["signal"]], source)
    print(_STORY.format(source))
    fit = xfme.fit_store(
        source,
        folder / "fit.zarr",
        formula="condition",
        n_tapers=_N_TAPERS,
        fmax=_FMAX,
        outliers="exclude",
        overwrite=True,
    ).load()
    study = xfme.pool(fit, "subject", formula="group")
    raw = xfme.periodogram(truth["signal"], n_tapers=_N_TAPERS, fmax=_FMAX)
    _print_errors(fit, raw, truth)
    _print_claims(fit, study, raw)
    if not find_spec("matplotlib"):
        print("\nWith the extra 'plot' installed, the demo also writes a report.")
        return
    print(f"\nWrote {xfme.report(study, folder / 'report.html')}, on the study")
    one = fit.sel(subject=1, channel=["Fz", "C3", "O1"])
    print(f"Wrote {xfme.report(one, folder / 'subject.html')}, on one subject's drifting trials")


def _subject(group: str, rng: np.random.Generator) -> xr.Dataset:
    """Simulate a subject, with its own level, slope, alpha peak and fall with the task."""
    level, slope, height, peak, fall = rng.normal([2, 1, 1.5, 10, 0.8], [0.3, 0.1, 0.3, 0.5, 0.2])
    frequency = np.arange(128) / 2
    background = level - slope * np.log(frequency + 1)
    alpha = _bump(frequency, peak)
    theta = (group == "patient") * _bump(frequency, 5.5)
    regions = [
        (_FRONTAL, background + height / 3 * alpha + theta, 0 * alpha),
        (_CENTRAL, background + height / 2 * alpha, 0 * alpha),
        (_POSTERIOR, background + height * alpha, -fall * alpha),
    ]
    parts = [
        xfme.simulate(
            "lfp",  # for the spread of its trials
            n_replicates=_N_TRIALS,
            n_samples=256,
            fs=128.0,
            mean=mean,
            decay=0.9,
            effect=effect,
            block_length=_BLOCK_LENGTH,
            batch={"channel": len(names)},
            seed=int(rng.integers(2**31)),
            dtype="float32",
        )[["signal", "log_spectrum", "population", "effect"]].assign_coords(channel=names)
        for names, mean, effect in regions
    ]
    truth = xr.concat(parts, "channel", data_vars="all").drop_attrs(deep=False)
    truth["signal"].loc[_FRONTAL] += _blinks(truth["time"].values, rng)
    truth["signal"].attrs["units"] = "µV"
    return truth.assign_coords(condition=xr.where(truth["condition"] == "a", "rest", "task"))


def _bump(frequency: Array, center: float) -> Array:
    return np.exp(-0.5 * ((frequency - center) / 1.5) ** 2)


def _blinks(time: Array, rng: np.random.Generator) -> Array:
    """Simulate blinks as (trial, time), in µV."""
    shape = np.exp(-0.5 * ((time - rng.uniform(0.2, 1.8, (_N_TRIALS, 1))) / 0.07) ** 2)
    return 150 * shape * (rng.random((_N_TRIALS, 1)) < _BLINK_SHARE)


def _store(recording: xr.Dataset, path: Path) -> None:
    recording = recording.assign_coords(
        {name: recording[name].astype(object) for name in ("channel", "condition", "group")}
    )
    if not path.exists():
        save_new(recording, path)
    with open_tree(Location.of(path, None)) as stored:
        if not stored.to_dataset().equals(recording):
            raise XfmeError(f"{path} holds other data; remove it, or give the demo another folder.")


def _print_errors(fit: xr.Dataset, raw: xr.DataArray, truth: xr.Dataset) -> None:
    rest, task = (trials.mean("replicate") for _, trials in raw.groupby("condition"))
    raw_trials = raw.where(fit["valid"])  # the trials that have a prediction
    print("\nMean squared error against the truth    xfme  raw periodograms")
    for name, ours, theirs, true in [
        ("each trial's log-spectrum", fit["predicted"], raw_trials, truth["log_spectrum"]),
        ("a subject's population", fit["population"], raw.mean("replicate"), truth["population"]),
        ("a subject's effect", fit["effect"], task - rest, truth["effect"]),
    ]:
        errors = [float(((estimate - true) ** 2).mean()) for estimate in (ours, theirs)]
        print(f"  {name:35} {errors[0]:6.3f} {errors[1]:17.3f}")


def _print_claims(fit: xr.Dataset, study: xr.Dataset, raw: xr.DataArray) -> None:
    """Count the channels in which each method claims an effect, rightly and wrongly."""
    is_task = raw["condition"] == "task"
    is_patient = raw["group"] == "patient"
    trials = raw.stack(trial=["subject", "replicate"])
    rows = {
        "The task, in each subject by itself": (
            _POSTERIOR,
            {
                "xfme": xfme.test(fit, "condition")["p_value"],
                "t-tests on trials": _t_tests(raw, is_task),
            },
        ),
        "The task, in the whole study": (
            _POSTERIOR,
            {
                "xfme": xfme.test(study, "condition")["p_value"],
                "t-tests on trials": _t_tests(trials, trials["condition"] == "task"),
            },
        ),
        "Patients against controls": (
            _FRONTAL,
            {
                "xfme": xfme.test(study, "group")["p_value"],
                "t-tests on trials": _t_tests(trials, trials["group"] == "patient"),
                "t-tests on subjects' means": _t_tests(raw.mean("replicate"), is_patient),
            },
        ),
    }
    print(f"\nChannels with p < {_ALPHA}; t-tests are Bonferroni-corrected over frequency")
    for question, (affected, methods) in rows.items():
        print(f"\n{question:37} {'real effect':>12} {'no effect':>12}")
        for method, p_value in methods.items():
            parts = p_value.sel(channel=affected), p_value.drop_sel(channel=affected)
            right, wrong = (f"{int((part < _ALPHA).sum())} of {part.size}" for part in parts)
            print(f"- {method:35} {right:>12} {wrong:>12}")


def _t_tests(raw: xr.DataArray, is_second: xr.DataArray) -> xr.DataArray:
    """Run Welch's test at each frequency, and return the smallest p-value times their number."""
    raw = raw.transpose(*is_second.dims, ...)
    p_value = scipy.stats.ttest_ind(raw[is_second], raw[~is_second], equal_var=False).pvalue
    return raw[0].copy(data=p_value).min("frequency") * raw.sizes["frequency"]
