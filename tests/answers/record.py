"""Kinds of fit, the questions that each is asked, and the record of their answers.

`python tests/answers/record.py [PATTERN]` rewrites the record of every case, or of those whose
names match the regular expression. Do that only for a result that is meant to change. Only the
public API is used, so the record holds however the package is arranged.
"""

import contextlib
import html
import io
import json
import lzma
import re
import runpy
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from digests import digest

import xfme

RECORDS = Path(__file__).parent / "records"
STORED = Path(__file__).parents[1] / "stored"
CHANNELS = ["O1", "Oz", "O2", "Pz"]
BANDS = {"low": (4, 8), "high": (8, 14)}
PEAKS = {"alpha": (7, 13)}
BASELINE = (0.2, 0.6)
DURING = (0.7, 1.3)
FEW = {"n_resamples": 199}


# Recordings


def spectrum(frequency):
    return 1.5 * np.exp(-((frequency - 10) ** 2) / 4) - np.log(frequency + 1)


def effect(frequency):
    return 0.2 + 0.9 * (abs(frequency - 10) < 3)


def recording(seed, n_replicates=32, block_length=1, channels=3, batch=None, **options):
    """Simulate trials of one second, with a peak that differs between two conditions."""
    options = {"n_samples": 48, "fs": 48.0, "mean": spectrum, "effect": effect} | options
    sizes = (batch or {}) | ({"channel": channels} if channels else {})
    x = xfme.simulate(
        n_replicates=n_replicates, block_length=block_length, batch=sizes, seed=seed, **options
    ).signal
    if block_length == 1:
        x = x.isel(replicate=np.random.default_rng(seed).permutation(n_replicates))
        x = x.assign_coords(replicate=np.arange(n_replicates))
    return x.assign_coords(channel=CHANNELS[:channels]) if channels else x


def subjects(seed, count, **options):
    x = recording(seed, 16, batch={"subject": count}, **{"channels": 2} | options)
    return x.assign_coords(
        subject=[f"s{index}" for index in range(count)],
        group=("subject", np.resize(["control", "patient"], count)),
        age=("subject", np.random.default_rng(seed).uniform(20, 60, count).round()),
    )


def grouped():
    x = recording(4, 48, channels=2)
    run = xr.DataArray(np.arange(48) // 6, dims="replicate")
    gain = xr.DataArray(np.exp(0.3 * np.random.default_rng(4).normal(size=8)), dims="run")
    return x.copy(data=(x * gain[run]).values).assign_coords(run=run)


def three_levels():
    rng = np.random.default_rng(5)
    x = recording(5, 48, channels=2)
    kind = np.where(x.condition == "a", "a", rng.choice(["b", "c"], 48))
    return x.assign_coords(k=("replicate", kind), dose=("replicate", rng.uniform(0, 2, 48)))


def flawed():
    """Give one channel no signal, another missing trials, and the third an artefact."""
    x = recording(8).copy()
    x[0] = 0
    x[1, [2, 3, 17]] = np.nan
    x[2, 5] *= 40
    return x


def flawed_subjects():
    x = subjects(9, 9).copy()
    x[2, 0] = np.nan
    x[4, :, :3] = np.nan
    return x


def shared_items():
    """Give nine subjects the same sixteen words, each with a gain of its own."""
    x = subjects(19, 9)
    gain = np.exp(0.3 * np.random.default_rng(19).normal(size=(16, 1)))
    return x.copy(data=x.values * gain).assign_coords(word=("replicate", np.arange(16)))


def sessions():
    return recording(12, 12, channels=0, batch={"subject": 7, "session": 3})


def evolving(seed, count, **options):
    """Let the power rise over the minutes. With subjects, the later sessions end early."""
    x = recording(seed, count, channels=2, **options)
    minute = xr.DataArray(np.linspace(0, 12, count), dims="replicate")
    x = x.copy(data=(x * np.exp(0.4 * np.tanh(minute - 6))).values).assign_coords(minute=minute)
    if "subject" not in x.dims:
        return x
    x = x.assign_coords(group=("subject", np.resize(["control", "patient"], x.sizes["subject"])))
    return x.where(minute <= 12 - 0.4 * xr.DataArray(range(x.sizes["subject"]), dims="subject"))


def changing(seed, batch):
    def change(time, frequency):
        return -1.0 * (time > 0.7) * (abs(frequency - 10) < 3)

    x = recording(seed, 16, channels=0, batch=batch, n_samples=64, fs=32.0, change=change)
    return x.assign_coords(channel=CHANNELS[: x.sizes["channel"]])


def coherent(seed, batch):
    return recording(seed, 16, channels=0, batch=batch, coherence=0.5, delay=0.01)


def three_coherent():
    x = coherent(15, {})
    third = recording(16, 16, channels=0).values + 0.5 * x.values[0]
    x = xr.concat([x, x[0].copy(data=third)], "channel")
    return x.assign_coords(channel=CHANNELS[:3])


def curves():
    position = np.linspace(0, 20, 32)
    condition = np.resize(["a", "b", "b", "a"], 24)
    values = np.random.default_rng(18).normal(size=(2, 24, 32)) + np.sin(position / 3)
    values += (condition == "b")[:, None] * effect(position)
    coords = {"channel": CHANNELS[:2], "position": position, "condition": ("replicate", condition)}
    return xr.DataArray(values, coords, ("channel", "replicate", "position"))


def surfaces():
    """Spectrograms of seven subjects as if from elsewhere, on an uneven grid."""
    x = changing(19, {"subject": 7, "channel": 2}).to_dataset(name="power")
    found = x.fme.spectrogram(variable="power", window="625ms", step=0.25)
    return found.isel(time=[0, 1, 3, 5], frequency=[0, 1, 2, 3, 5, 7]).drop_attrs(deep=False)


def dated():
    """Days of samples every half hour, in two bouts that are a year apart."""
    x = recording(20, channels=2, correlation="serial")
    days = np.arange(32) + 365 * (np.arange(32) >= 16)
    dates = xr.date_range("2001-06-01", periods=400, freq="D", calendar="noleap")[days]
    time = pd.to_timedelta(30 * np.arange(48), "min")
    return x.assign_coords(time=time, date=("replicate", dates.values))


# Questions


def ask(name, *arguments, **options):
    """Return a question that calls a method of the accessor."""
    return lambda fit: getattr(fit.fme, name)(*arguments, **options)


def draw(name, *arguments, select=None, **options):
    """Return a question that draws a figure, of the positions in `select` if there are any."""
    return lambda fit: getattr(fit.isel(select).fme.plot, name)(*arguments, **options)


def ratio(curves):
    low = np.exp(curves.sel(frequency=slice(4, 8))).mean("frequency")
    high = np.exp(curves.sel(frequency=slice(8, 14))).mean("frequency")
    return np.log(low / high)


def command(*arguments):
    """Run `python -m xfme` in this process, and raise its refusal."""
    said = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["xfme", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(said),
    ):
        try:
            runpy.run_module("xfme", run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise (xfme.XfmeError if end.code == 1 else RuntimeError)(said.getvalue()) from None


def table(*arguments):
    """Return a question that saves the fit and reads the rows that `xfme table` writes of it."""

    def rows(fit):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            fit.to_netcdf(folder / "fit.nc")
            command("table", folder / "fit.nc", *arguments, "--output", folder / "table.csv")
            return pd.read_csv(folder / "table.csv")

    return rows


def report(fit):
    """Return the lines of a report without its images, styles and version.

    The figures are built but not rendered, which would take most of the time.
    """
    with tempfile.TemporaryDirectory() as folder, mock.patch("matplotlib.figure.Figure.savefig"):
        page = fit.fme.report(Path(folder) / "report.html").read_text(encoding="utf-8")
    page = re.sub(r"<(style|svg)\b.*?</\1>", "", page, flags=re.DOTALL)
    page = re.sub(r"</(p|h\d|tr|li|title|figcaption)>", "\n", " ".join(page.split()))
    text = html.unescape(re.sub(r"<[^>]*>", " ", page)).replace(xfme.__version__, "VERSION")
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


def basics(term="condition"):
    return {
        "variables": lambda fit: fit,
        "summary": ask("summary"),
        "band": ask("band", **FEW),
        "band of the term": ask("band", term, **FEW),
        "test": ask("test", term, **FEW),
    }


def usual(term="condition"):
    return basics(term) | {
        "band pointwise": ask("band", term, simultaneous=False, level=0.9),
        "test adjusted by resample": ask("test", term, adjust="resample", **FEW),
        "clusters": ask("clusters", term, **FEW),
        "band_power of the term": ask("band_power", BANDS, term),
        "band_power relative": ask("band_power", BANDS, term, kind="relative"),
        "correlation": ask("correlation"),
    }


AT = {"condition": ["a", "b"]}
FIRST = {"channel": 0}
BAND_FLAGS = ("--band", "low=4,8", "--band", "high=8,14")
ADJUSTED = {
    f"test adjusted by {adjust}": ask("test", "condition", adjust=adjust, **FEW)
    for adjust in ("holm", "bonferroni", "fdr")
}
BAND_OPTIONS = {
    "band at": ask("band", at=AT, **FEW),
    "band of an expression": ask("band", "condition[a] - condition[b]", **FEW),
    "band of the recording": ask("band", scope="recording"),
    "band across": ask("band", "condition", across="channel", **FEW),
}
NUMBERS = {
    "band_power": ask("band_power", BANDS),
    "band_power absolute": ask("band_power", BANDS, kind="absolute", at=AT),
    "band_power adjusted": ask("band_power", BANDS, "condition", adjust="resample", **FEW),
    "measure": ask("measure", ratio, "condition"),
}
PARAMETERS = {"parameterize the term": ask("parameterize", PEAKS, "condition")}
COMBINE = {"combine": ask("combine", channel={"back": ["O1", "Oz"], "side": {"O1": 1, "Oz": -1}})}
IN_TIME = {
    "band from a baseline": ask("band", baseline=BASELINE, **FEW),
    "test from a baseline": ask("test", baseline=BASELINE, **FEW),
    "band_power during": ask("band_power", BANDS, "condition", during=DURING),
}
MORE_IN_TIME = {
    "band of the term from a baseline": ask("band", "condition", baseline=BASELINE, **FEW),
    "clusters from a baseline": ask("clusters", baseline=BASELINE, **FEW),
    "band_power absolute during": ask(
        "band_power", BANDS, kind="absolute", baseline=BASELINE, during=DURING
    ),
    "measure during": ask("measure", ratio, "condition", during=DURING),
}
COHERENCE = {
    "coherence": ask("coherence", **FEW),
    "coherence of the term": ask("coherence", "condition", **FEW),
    "coherence at": ask("coherence", at=AT, simultaneous=False),
}
AGAINST = {
    "test against a number": ask("test", against=0.1, **FEW),
    "clusters against a number": ask("clusters", against=0.1, **FEW),
    "band_power against a number": ask("band_power", BANDS, against=0.1),
}
BETWEEN = {
    "band of the group": ask("band", "group", **FEW),
    "band at a group": ask("band", "condition", at={"group": "patient"}, **FEW),
    "test of the interaction": ask("test", "condition:group", **FEW),
    "band_power of the group": ask("band_power", BANDS, "group"),
}
COURSE = {
    "test": ask("test", "minute", **FEW),
    "variables": lambda fit: fit,
    "course": ask("course", "minute", at={"minute": [0, 4, 8, 12]}),
    "course of bands": ask("course", "minute", BANDS, reference=2),
    "plot.course": draw("course", "minute", select=FIRST),
    "plot.course of bands": draw("course", "minute", BANDS, select=FIRST),
    "table along": table("--along", "minute", *BAND_FLAGS, "--at", "minute=3,9"),
}


# Cases


@dataclass
class Case:
    """A fit and its questions. `make` is told whether the fit is to be lazy."""

    make: Callable
    questions: dict


def fitted(source, questions, then=lambda fit: fit, **options):
    def make(is_lazy):
        x = source()
        if is_lazy:
            x = x.chunk({x.dims[0]: (x.shape[0] + 1) // 2})
        return then(x.fme.fit(**{"formula": "condition"} | options))

    return Case(make, questions)


def stored(name, questions):
    def make(is_lazy):
        with xfme.open_fit(STORED / f"{name}.zarr.zip") as fit:
            fit = fit.load()
        batch = [dim for dim in fit.status.dims if dim != "part"][:1]
        return fit.chunk({dim: (fit.sizes[dim] + 1) // 2 for dim in batch}) if is_lazy else fit

    asked = basics() | {"band_power of the term": ask("band_power", BANDS, "condition")}
    return Case(make, asked | questions)


def concatenated(fit):
    parts = [fit.isel(channel=[2]), fit.isel(channel=[0, 1])]
    return xr.concat(parts, "channel", data_vars="minimal", coords="minimal", compat="override")


OLDER = {
    "band at": BAND_OPTIONS["band at"],
    "clusters": ask("clusters", "condition", **FEW),
    "band_power relative": ask("band_power", BANDS, "condition", kind="relative"),
}
POOL = {
    "pool": ask("pool", "session"),
    "correlation": ask("correlation"),
}
STORED_IN_TIME = {
    "band from a baseline": IN_TIME["band from a baseline"],
    "band_power during": ask("band_power", BANDS, "condition", during=(0.5, 0.7)),
}

CASES = {
    "shuffled": fitted(
        lambda: recording(1, channels=4),
        usual()
        | ADJUSTED
        | BAND_OPTIONS
        | NUMBERS
        | COMBINE
        | {
            "band at a resolution": ask("band", "condition", resolution=3),
            "test with the default resamples": ask("test", "condition"),
            "test of an unknown term": ask("test", "unknown"),
            "coherence": ask("coherence"),
            "parameterize": ask("parameterize", PEAKS),
            "table": table("condition", *BAND_FLAGS, "--adjust", "holm"),
            "plot.spectrum": draw("spectrum", select=FIRST),
            "plot.effect": draw("effect", select=FIRST),
            "plot.conditions": draw("conditions", select=FIRST),
            "plot.band_power": draw("band_power", BANDS, select=FIRST, term="condition"),
            "plot.scalp": draw("scalp", {"high": (8, 14)}, term="condition"),
            "plot.peaks": draw("peaks", PEAKS, select=FIRST),
            "plot.variance": draw("variance", select=FIRST),
            "plot.predicted": draw("predicted", select=FIRST),
            "plot.overview": draw("overview", "condition"),
        },
    ),
    "few-blocks": fitted(
        lambda: recording(2, block_length=8, channels=2, correlation="serial"),
        usual() | BAND_OPTIONS | NUMBERS | {"plot.correlation": draw("correlation", select=FIRST)},
    ),
    "many-blocks": fitted(
        lambda: recording(3, 48, block_length=4, channels=2, correlation="serial"),
        usual() | BAND_OPTIONS | PARAMETERS,
        n_tapers=3,
    ),
    "groups": fitted(grouped, usual() | {"band at": BAND_OPTIONS["band at"]}, groups="run"),
    "three-levels": fitted(
        three_levels,
        usual("k")
        | {
            "band of an expression": ask("band", "(k[b] + k[c]) / 2 - k[a]"),
            "band at": ask("band", "dose", at={"k": ["a", "c"]}),
            "test of the interaction": ask("test", "k:dose", **FEW),
            "measure of the covariate": ask("measure", ratio, "dose"),
        },
        formula="k * dose",
    ),
    "factor": fitted(
        lambda: recording(6, channels=2, correlation="block"), usual(), correlation="factor"
    ),
    "paper": fitted(
        lambda: recording(7, 16, channels=2, n_samples=64, fs=64.0),
        basics()
        | {
            "band of the recording": BAND_OPTIONS["band of the recording"],
            "band_power": NUMBERS["band_power"],
            "correlation": ask("correlation"),
        },
        formula=None,
        method="paper",
    ),
    "flawed": fitted(flawed, usual() | COMBINE | {"report": report}, outliers="exclude"),
    "region": fitted(
        lambda: recording(1),
        usual() | {"clusters": ask("clusters", "condition", neighbours=1 - np.eye(2), **FEW)},
        COMBINE["combine"],
    ),
    "study-of-4": fitted(
        lambda: subjects(10, 4),
        usual() | BETWEEN | {"measure": NUMBERS["measure"]},
        ask("pool", "subject", formula="group"),
    ),
    "study-of-9": fitted(
        lambda: subjects(11, 9, channels=4),
        usual()
        | ADJUSTED
        | BAND_OPTIONS
        | NUMBERS
        | PARAMETERS
        | COMBINE
        | BETWEEN
        | {
            "test of the covariate": ask("test", "age", **FEW),
            "table": table("condition", *BAND_FLAGS, "--kind", "relative", "--region", "a=O1,O2"),
            "table of each": table("condition", *BAND_FLAGS, "--each"),
            "plot.subjects": draw("subjects", BANDS, "condition:group", select=FIRST),
            "plot.conditions": draw("conditions", "group", select=FIRST),
            "plot.parameters": draw("parameters", {}),
            "report": lambda fit: report(fit.isel(channel=[0])),
        },
        ask("pool", "subject", formula="group + age"),
    ),
    "flawed-study": fitted(flawed_subjects, usual() | COMBINE, ask("pool", "subject")),
    "items": fitted(
        shared_items,
        usual() | BETWEEN | COMBINE | {"measure": NUMBERS["measure"]},
        ask("pool", "subject", formula="group"),
        items="word",
    ),
    "pooled-twice": fitted(sessions, usual(), lambda f: f.fme.pool("session").fme.pool("subject")),
    "course": fitted(
        lambda: evolving(19, 100),
        COURSE | {"course of the term": ask("course", "minute", BANDS, term="condition")},
        formula="condition * cr(minute, df=3)",
    ),
    "course-study": fitted(
        lambda: evolving(20, 24, batch={"subject": 10}),
        COURSE | {"course of the group": ask("course", "minute", BANDS, term="group")},
        ask("pool", "subject", formula="group"),
        formula="cr(minute, df=3)",
    ),
    "windows": fitted(
        lambda: changing(13, {"channel": 2}),
        usual()
        | IN_TIME
        | MORE_IN_TIME
        | {
            "table": table(*BAND_FLAGS, "--baseline", "0.2,0.6", "--during", "0.7,1.3"),
            "plot.spectrum": draw("spectrum", select=FIRST, baseline=BASELINE),
            "plot.band_power": draw("band_power", BANDS, select=FIRST, term="condition"),
        },
        window=0.625,
        step=0.25,
    ),
    "windows-study": fitted(
        lambda: changing(14, {"subject": 7, "channel": 2}),
        usual() | IN_TIME | MORE_IN_TIME | {"plot.effect": draw("effect", select=FIRST)},
        ask("pool", "subject"),
        window=0.625,
        step=0.25,
    ),
    "pairs": fitted(
        three_coherent,
        usual()
        | COHERENCE
        | {
            "plot.coherence": draw("coherence", select={"pair": 0}),
            "plot.phase": draw("phase", select={"pair": 0}),
            "plot.pairs": draw("pairs", {"high": (8, 14)}),
        },
        pairs="all",
    ),
    "pooled-coherence": fitted(
        lambda: coherent(17, {"subject": 8}),
        usual() | COHERENCE | {"table": table("condition", *BAND_FLAGS)},
        ask("pool", "subject"),
        pairs="all",
    ),
    "mean-power": fitted(three_coherent, usual(), quantity="mean_power"),
    "pooled-wpli": fitted(
        lambda: coherent(17, {"subject": 8}),
        basics() | {"band at": ask("band", at=AT, **FEW)},
        ask("pool", "subject"),
        pairs="all",
        quantity="wpli",
    ),
    "itc-of-wavelets": fitted(
        three_coherent, basics(), quantity="itc", frequencies=[8, 10, 13], cycles=3
    ),
    "curves": fitted(
        curves, usual() | AGAINST | {"plot.effect": draw("effect", select=FIRST)}, curve="position"
    ),
    "surfaces": fitted(
        surfaces,
        basics()
        | IN_TIME
        | {
            "plot.clusters": lambda fit: fit.fme.plot.clusters(
                fit.fme.clusters(baseline=BASELINE, **FEW)
            )
        },
        ask("pool", "subject"),
        curve=("time", "frequency"),
    ),
    "dated": fitted(
        dated,
        basics()
        | {
            "correlation": ask("correlation"),
            "band_power absolute": NUMBERS["band_power absolute"],
            "plot.spectrum": draw("spectrum", select=FIRST, scope="recording"),
        },
        frequency_units="1/day",
        position="date",
    ),
    "selected": fitted(
        lambda: recording(1),
        usual() | PARAMETERS,
        lambda fit: fit.sel(frequency=slice(3, 18), channel="Oz"),
    ),
    "concatenated": fitted(lambda: recording(1), usual(), concatenated),
    "format1": stored("format1", OLDER | POOL),
    "format2": stored("format2", OLDER | POOL),
    "format2-study": stored("format2-study", OLDER | BETWEEN),
    "format2-windows": stored("format2-windows", STORED_IN_TIME),
    "format2-pairs": stored("format2-pairs", COHERENCE),
    "format3": stored(
        "format3",
        OLDER | POOL | {"clusters": ask("clusters", "condition", neighbours=1 - np.eye(8), **FEW)},
    ),
    "format3-study": stored("format3-study", OLDER),
    "format3-windows": stored("format3-windows", STORED_IN_TIME),
    "format3-pairs": stored("format3-pairs", COHERENCE),
    "format3-coherence": stored("format3-coherence", COHERENCE),
    "format3-spline": stored(
        "format3-spline",
        {
            "band at": BAND_OPTIONS["band at"],
            "test of the spline": ask("test", "bs(trial, df=4)", **FEW),
            "band of the interaction": ask("band", "condition:dose"),
        },
    ),
}


def questions_of(name, is_lazy):
    """Return a case's questions. A table is read lazily from a file anyway, so it is made once."""
    questions = CASES[name].questions.items()
    return {key: value for key, value in questions if not (is_lazy and key.startswith("table"))}


def answers(name, is_lazy=False):
    """Ask a case all its questions. A lazy fit is computed once, and stays in its chunks."""
    found = {}
    with dask.config.set(scheduler="synchronous"):
        fit = CASES[name].make(is_lazy)
        assert dask.is_dask_collection(fit) == is_lazy
        fit = fit.persist()
        for question, function in questions_of(name, is_lazy).items():
            try:
                found[question] = digest(function(fit))
            except xfme.XfmeError:
                found[question] = {"raises": "XfmeError"}
            except Exception as error:
                error.add_note(f"The case is {name!r}, and the question is {question!r}.")
                raise
            finally:
                plt.close("all")
    return found


def recorded(name):
    return json.loads(lzma.decompress((RECORDS / f"{name}.json.xz").read_bytes()))


def main(pattern=""):
    plt.switch_backend("Agg")
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "Remark")
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    RECORDS.mkdir(exist_ok=True)
    print(f"Recording the answers of {Path(xfme.__file__).parent}.")
    for name in filter(re.compile(pattern).search, CASES):
        found = answers(name)
        text = json.dumps(found, sort_keys=True, separators=(",", ":"))
        (RECORDS / f"{name}.json.xz").write_bytes(lzma.compress(text.encode()))
        refused = [question for question, answer in found.items() if "raises" in answer]
        print(f"{name}: {len(found)} questions; refused: {', '.join(refused) or 'none'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
