"""The `xfme` command, and how it reads the text of its flags."""

import atexit
import contextlib
import functools
import gc
import io
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer
import xarray as xr
from typer import Argument, Option

import xfme
from xfme._errors import XfmeError, listed, reaching_servers
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Request
from xfme._inputs.chunks import DEFAULT_MEMORY
from xfme._quantities.kernels.fourier import Taper

app = typer.Typer(
    help="Functional mixed effects for the spectra of replicated time series.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_INTERRUPTED = 130  # the shell's code for Ctrl-C, and Typer's
_YOUNG_OBJECTS = 50_000  # that are made between two searches for garbage

StorageOptions = Annotated[
    str | None, Option(metavar="JSON", help="""For URLs, such as '{"anon": true}'.""")
]
Workers = Annotated[int | None, Option(help="Start so many local processes.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
AdjustFlag = Annotated[
    Literal["holm", "bonferroni", "fdr", "resample"] | None,
    Option(case_sensitive=False, help="How to allow for making many tests."),
]
OutputFlag = Annotated[Path | None, Option(help="Write the table to this CSV file.")]
Participants = Annotated[
    str | None, Option(metavar="FILE", help="CSV, TSV or XLSX, with a row for each subject.")
]
Resamples = Annotated[int, Option(help="The number of sign flips.")]
Seed = Annotated[int, Option(help="Chooses the sign flips.")]
BaselineFlag = Annotated[
    str | None,
    Option(metavar="START,STOP", help="For a fit with --window: the seconds to compare with."),
]


def _taper(text: str) -> Taper:
    name, *parameters = text.split(",")
    try:
        return (name, *map(float, parameters)) if parameters else name
    except ValueError:
        raise XfmeError(f"--taper takes numbers after the name, not {text!r}.") from None


def _duration(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _numbers(flag: str, text: str) -> list[float]:
    """Read numbers such as 4,8,16, or FIRST:LAST:COUNT for some in equal ratios."""
    try:
        if ":" not in text:
            return list(map(float, text.split(",")))
        first, last, count = text.split(":")
        if min(float(first), float(last)) > 0:
            return np.geomspace(float(first), float(last), int(count)).tolist()
    except ValueError:
        pass
    raise XfmeError(f"{flag} takes numbers above 0 such as 4,8,16 or 4:40:20, not {text!r}.")


def _pairs(flags: list[str]) -> str | list[tuple[str, ...]]:
    if flags == ["all"]:
        return "all"
    if all(flag.count(",") == 1 and ":" not in flag for flag in flags):  # one pair to a flag
        flags = [flag.replace(",", ":") for flag in flags]
    pairs = [tuple(map(str.strip, pair.split(":"))) for flag in flags for pair in flag.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise XfmeError(f"--pairs takes all, or pairs such as O1:O2,F3:F4, not {listed(flags)}.")
    return pairs


def _span(text: str, flag: str = "--epoch") -> tuple[float, float]:
    try:
        start, stop = map(float, text.split(","))
    except ValueError:
        raise XfmeError(f"{flag} takes two numbers, such as -0.5,1, not {text!r}.") from None
    return start, stop


def read_span(text: str | None, flag: str = "--baseline") -> tuple[float, float] | None:
    return None if text is None else _span(text, flag)


def read_named(flags: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """Flags of the form NAME=VALUES."""
    named = {
        name.strip(): values for name, _, values in (text.partition("=") for text in flags or [])
    }
    if len(named) < len(flags or []) or not all(named) or not all(named.values()):
        raise XfmeError(f"{flag} takes a name, once, and its values, such as {example}.")
    return named


def read_bands(flags: list[str] | None, flag: str) -> dict[str, tuple[float, float]]:
    return {name: _span(text, flag) for name, text in read_named(flags, flag, "alpha=8,13").items()}


def match_labels(text: str, known: Iterable[Any] | None) -> list[Any]:
    """Each of some labels as the known one that is spelt so; numbers if none are known."""
    parts = [label.strip() for label in text.split(",")]
    spelt = {str(label): label for label in known or []}
    if known is not None:
        return [spelt[text]] if text in spelt else [spelt.get(part, part) for part in parts]
    try:
        return [float({"true": "1", "false": "0"}.get(part.lower(), part)) for part in parts]
    except ValueError:
        raise XfmeError(
            f"Expected the name of a factor and its levels, or numbers, not {text!r}."
        ) from None


def join_span(arguments: list[str]) -> list[str]:
    """Take `--epoch -0.5 1` for `--epoch -0.5,1`, and likewise any other span of time."""
    arguments = list(arguments)
    for flag in {"--epoch", "--baseline", "--during"}.intersection(arguments):
        at = arguments.index(flag) + 1
        if re.fullmatch(r"[-+.\de]+,[-+.\de]+", pair := ",".join(arguments[at : at + 2])):
            arguments[at : at + 2] = [pair] if "," not in arguments[at] else arguments[at : at + 2]
    return arguments


def read_storage_options(storage_options: str | None) -> dict[str, Any] | None:
    try:
        parsed = json.loads(storage_options or "{}")
    except ValueError:
        parsed = None
    if not isinstance(parsed, dict):
        raise XfmeError("""--storage-options must be a JSON object, such as '{"anon": true}'.""")
    return parsed


# The flags of `fit` whose text is not yet the value that `fit_store` takes.
_SPELLINGS: dict[str, Callable[[Any], object]] = {
    "taper": _taper,
    "epoch": _span,
    "curve": lambda text: tuple(text.split(",")) if "," in text else text,
    **dict.fromkeys(["segment", "window", "step"], _duration),
    "pairs": _pairs,
    **{name: functools.partial(_numbers, f"--{name}") for name in ("frequencies", "cycles")},
    "detrend": lambda name: False if name == "none" else name,
    "storage_options": read_storage_options,
}


def fit_keywords(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Every flag of `fit` that is set is the keyword of that name, but for the command's own."""
    return {
        name: _SPELLINGS[name](value) if name in _SPELLINGS else value
        for name, value in flags.items()
        if value not in (None, []) and name not in ("paths", "workers", "scheduler", "quiet")
    }


@app.command()
def fit(
    paths: Annotated[
        list[str],
        Argument(
            metavar="SOURCE... TARGET",
            help="Sources are Zarr, netCDF, NWB, MNE's files or a BIDS folder; several are "
            "sessions, and {name} in a path labels them. "
            "The target is a Zarr store, or a netCDF file if it ends in .nc.",
        ),
    ],
    variable: Annotated[str | None, Option(help="The recording, among several variables.")] = None,
    replicate: Annotated[str | None, Option(help="The dimension of the replicates.")] = None,
    time: Annotated[str | None, Option(help="The dimension of time.")] = None,
    curve: Annotated[
        str | None, Option(help="Fit curves along this dimension, or two such as time,frequency.")
    ] = None,
    segment: Annotated[
        str | None, Option(help="Cut into replicates of so many seconds, or of a span such as 30D.")
    ] = None,
    epoch: Annotated[
        str | None,
        Option(metavar="START,STOP", help="Cut these seconds around each event, such as -0.5,1."),
    ] = None,
    events: Annotated[
        list[str] | None, Option(metavar="NAMES", help="The events to take, such as left,right.")
    ] = None,
    task: Annotated[list[str] | None, Option(help="The tasks to take from BIDS.")] = None,
    subject: Annotated[list[str] | None, Option(help="The subjects to take from BIDS.")] = None,
    datatype: Annotated[list[str] | None, Option(help="eeg, ieeg or meg, from BIDS.")] = None,
    channels: Annotated[
        list[str] | None, Option(metavar="NAMES", help="The labels or types to take, such as eeg.")
    ] = None,
    reference: Annotated[
        list[str] | None, Option(metavar="NAMES", help="average, or labels such as M1,M2.")
    ] = None,
    table: Participants = None,
    quantity: Annotated[
        str | None,
        Option(
            help="log_power, mean_power or itc; with --pairs coherency, ordinary_coherence, "
            "imaginary_coherence, partial_coherence, ppc or wpli."
        ),
    ] = None,
    fs: Annotated[float | None, Option(help="The sampling rate, if not the file's.")] = None,
    frequency_units: Annotated[str | None, Option(help="In place of Hz, such as 1/day.")] = None,
    taper: Annotated[
        str | None, Option(help="hann, dpss, sine, or a SciPy window such as tukey,0.25.")
    ] = None,
    n_tapers: Annotated[int | None, Option(help="The number of multitapers.")] = None,
    bandwidth: Annotated[float | None, Option(help="Their full bandwidth.")] = None,
    detrend: Annotated[
        Literal["auto", "constant", "linear", "none"],
        Option(case_sensitive=False, help="What to remove from each series."),
    ] = "auto",
    fmin: Annotated[float | None, Option(help="The lowest frequency.")] = None,
    fmax: Annotated[float | None, Option(help="The highest frequency.")] = None,
    window: Annotated[
        str | None, Option(help="Fit spectrograms, in windows of so many seconds, or such as 7D.")
    ] = None,
    step: Annotated[str | None, Option(help="The distance between windows, likewise.")] = None,
    frequencies: Annotated[
        str | None,
        Option(
            metavar="NUMBERS",
            help="For Morlet wavelets: 4,8,16, or 4:40:20 for 20 frequencies in equal ratios.",
        ),
    ] = None,
    cycles: Annotated[
        str | None, Option(metavar="NUMBERS", help="Their length: one number, or one for each.")
    ] = None,
    pairs: Annotated[
        list[str] | None,
        Option(metavar="A:B,...", help="Fit the coherency of these channels, or of all."),
    ] = None,
    channel: Annotated[str | None, Option(help="The dimension of the channels in pairs.")] = None,
    wavelet: Annotated[str | None, Option(help="An orthonormal wavelet, such as sym6.")] = None,
    boundary: Annotated[str | None, Option(help="interval or periodic.")] = None,
    method: Annotated[str, Option(help="reml, paper or ols.")] = "reml",
    correlation: Annotated[
        str, Option(help="auto, independent, serial, factor or unstructured.")
    ] = "auto",
    position: Annotated[
        str | None, Option(help="The coordinate of the replicates' dates or places.")
    ] = None,
    rank: Annotated[int | None, Option(help="The number of factors.")] = None,
    formula: Annotated[str | None, Option(help="Fixed effects, such as 'condition + age'.")] = None,
    groups: Annotated[str | None, Option(help="The coordinate of runs or animals.")] = None,
    items: Annotated[
        str | None, Option(help="The coordinate of stimuli that the subjects share.")
    ] = None,
    outliers: Annotated[str, Option(help="flag or exclude.")] = "flag",
    q: Annotated[float | None, Option(help="The level of the threshold.")] = None,
    predict: Annotated[bool, Option(help="Store each replicate's spectrum.")] = True,
    memory: Annotated[str, Option(help="The budget of one task.")] = DEFAULT_MEMORY,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: StorageOptions = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a fit that is there.")] = False,
    update: Annotated[
        bool, Option("--update", help="Fit only the sessions that are new, changed or failed.")
    ] = False,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress and no summary.")] = False,
) -> None:
    """Fit a recording into a store. Run it again to resume."""
    options = fit_keywords(locals())
    *sources, target = paths
    if not sources:
        raise XfmeError(f"The target is missing; name it last, as in: xfme fit {target} fit.zarr")
    from xfme._stores.reading import nothing_fitted

    with _computing(scheduler, workers):
        source = sources[0] if len(sources) == 1 else sources
        with xfme.fit_store(source, target, progress=not quiet, **options) as stored:
            if failure := nothing_fitted(stored):
                raise XfmeError(failure)


@app.command()
def pool(
    paths: Annotated[
        list[str],
        Argument(
            metavar="FIT... TARGET",
            help="One stored fit of several sessions, or one for each. "
            "The target is a new Zarr store, or a netCDF file if it ends in .nc.",
        ),
    ],
    dim: Annotated[str, Option(help="The dimension of the sessions or subjects.")] = "session",
    formula: Annotated[
        str | None, Option(help="What differs between them, such as 'task * group + age'.")
    ] = None,
    groups: Annotated[
        str | None, Option(help="The coordinate of the subject, where each has several sessions.")
    ] = None,
    table: Participants = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: StorageOptions = None,
) -> None:
    """Combine the sessions of one or several fits into a fit of the study."""
    from xfme._questions.summary import shared_remarks
    from xfme._sources.location import Location
    from xfme._stores.saving import pool_store

    options = read_storage_options(storage_options)
    *sources, target = (Location.of(given, options) for given in paths)
    if not sources:
        raise XfmeError(f"The target is missing; name it last: xfme pool {paths[0]} study.zarr")
    with _computing(scheduler, workers):
        print(*pool_store(sources, target, dim, formula, groups, table), sep="\n")
        with xfme.open_fit(paths[-1], storage_options=options) as study:
            for remark in shared_remarks(xfme.summary(study)["checks"]):
                _say("warning", f"{remark}.")


@app.command("test")
def _test(
    path: Annotated[str, Argument(metavar="FIT", help="A stored fit.")],
    term: Annotated[str | None, Argument(help="A term of its formula.")] = None,
    adjust: AdjustFlag = None,
    baseline: BaselineFlag = None,
    against: Annotated[float | None, Option(help="Compare the mean with this number.")] = None,
    n_resamples: Resamples = N_RESAMPLES,
    seed: Seed = 0,
    output: OutputFlag = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: StorageOptions = None,
) -> None:
    """Test a term in each unit, or a change from a baseline."""
    from xfme._cli.printing import nothing_could_be, show_test

    with _opened(path, storage_options, scheduler, workers) as stored:
        result = xfme.test(
            stored,
            term,
            adjust=adjust,
            baseline=read_span(baseline),
            against=against,
            n_resamples=n_resamples,
            seed=seed,
        )
        result = result.compute()
        print(*show_test(result, output), sep="\n")
        if result["p_value"].isnull().all():
            raise nothing_could_be("tested", stored)


@app.command()
def table(
    path: Annotated[str, Argument(metavar="FIT", help="A stored fit.")],
    term: Annotated[str | None, Argument(help="A term or a contrast; else the population.")] = None,
    band: Annotated[
        list[str] | None, Option(metavar="NAME=LOW,HIGH", help="By default, delta to gamma.")
    ] = None,
    kind: Annotated[
        Literal["density", "absolute", "relative"], Option(help="Of the bands' power.")
    ] = "density",
    peak: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW,HIGH", help="Report this peak, and the aperiodic part."),
    ] = None,
    knee: Annotated[bool, Option("--knee", help="Give the aperiodic part a knee.")] = False,
    fmin: Annotated[float | None, Option(help="The lowest frequency that counts.")] = None,
    fmax: Annotated[float | None, Option(help="The highest frequency that counts.")] = None,
    region: Annotated[
        list[str] | None, Option(metavar="NAME=A,B,...", help="Report regions of channels.")
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,...", help="Report at these levels or numbers; or: average."),
    ] = None,
    baseline: BaselineFlag = None,
    during: Annotated[
        str | None, Option(metavar="START,STOP", help="For a fit with --window: average these.")
    ] = None,
    adjust: AdjustFlag = None,
    each: Annotated[bool, Option("--each", help="Give every subject's own values.")] = False,
    along: Annotated[
        str | None, Option(metavar="NAME", help="Give the bands' course along this variable.")
    ] = None,
    reference: Annotated[
        float | None, Option(help="With --along: measure from this value, not from the average.")
    ] = None,
    output: OutputFlag = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: StorageOptions = None,
) -> None:
    """Report band power and peaks in decibels, with limits, p-values and effect sizes."""
    from xfme._cli.printing import nothing_could_be, show_table
    from xfme._questions.table import TableSpec, select
    from xfme._results.view import FitView

    if each and adjust:
        raise XfmeError("--each gives values and no tests; leave out --adjust.")
    if along and (each or adjust):
        raise XfmeError("--along gives one band for each unit; leave out --each and --adjust.")
    if reference is not None and not along:
        raise XfmeError("--reference is a value of the variable that --along names.")
    with _opened(path, storage_options, scheduler, workers) as stored:
        view = FitView(stored)
        Request(view, term).rows  # noqa: B018  # an unknown term is refused with --each too
        known = stored.coords["channel"].values.tolist() if "channel" in stored.dims else []
        regions = {
            name: match_labels(text, known)
            for name, text in read_named(region, "--region", "back=O1,O2").items()
        }
        view = select(view, fmin, fmax, regions)
        is_average = at == ["average"]
        levels = {
            name: match_labels(text, view.design.levels.get(name))
            for name, text in read_named(
                None if is_average else at, "--at", "group=patient"
            ).items()
        }
        spans = read_span(baseline), read_span(during, "--during")
        bands = read_bands(band, "--band")
        peaks = read_bands(peak, "--peak")
        wanted = TableSpec(bands, peaks, kind, knee, "average" if is_average else levels, *spans)
        if along:
            rows = wanted.courses(view, along, term, reference)
        else:
            rows = wanted.each(view) if each else wanted.estimates(view, term, adjust)
        if rows["estimate"].isna().all():
            raise nothing_could_be("estimated", stored)
        print(show_table(rows, output))


@app.command()
def info(
    path: Annotated[str, Argument(help="A fit or a recording.")],
    storage_options: StorageOptions = None,
) -> None:
    """Say what a store holds, and how far its fit has come."""
    from xfme._sources.location import Location
    from xfme._stores.reading import describe

    for line in describe(Location.of(path, read_storage_options(storage_options))):
        print(line)


@app.command()
def report(
    path: Annotated[str, Argument(help="A stored fit.")],
    output: Annotated[Path | None, Argument(help="The page; by default named as the fit.")] = None,
    baseline: BaselineFlag = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: StorageOptions = None,
) -> None:
    """Write a fit's findings, figures and checks as one HTML file."""
    page = output or Path(path).with_suffix(".html").name
    with _opened(path, storage_options, scheduler, workers) as stored:
        print(f"Wrote {xfme.report(stored, page, baseline=read_span(baseline))}")


@app.command()
def simulate(
    target: Annotated[Path, Argument(help="A new Zarr store, or a netCDF file if it ends in .nc.")],
    scenario: Annotated[str, Option(help="peak, block, contour or lfp.")] = "peak",
    sessions: Annotated[int | None, Option(help="Add a session dimension.")] = None,
    channels: Annotated[int | None, Option(help="Add a channel dimension.")] = None,
    replicates: Annotated[int | None, Option(help="The number of replicates.")] = None,
    samples: Annotated[int | None, Option(help="The samples in each.")] = None,
    fs: Annotated[float | None, Option(help="The sampling rate.")] = None,
    correlation: Annotated[
        str | None, Option(help="independent, serial, block or contour.")
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives the same data.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a simulated recording, with its truth."""
    from xfme._stores.saving import save_new

    sizes = {"session": sessions, "channel": channels}
    options: dict[str, Any] = {"scenario": scenario, "correlation": correlation}
    truth = xfme.simulate(
        **options,
        n_replicates=replicates,
        n_samples=samples,
        fs=fs,
        batch={dim: size for dim, size in sizes.items() if size is not None},
        seed=seed,
        dtype="float32",
        lazy=True,
    )
    with _computing(scheduler, workers):
        save_new(truth, target)
    print(f"Wrote {target}")


@app.command()
def demo(
    folder: Annotated[Path, Argument(help="Where to put the files.")] = Path("xfme-demo"),
) -> None:
    """Simulate a study of patients and controls, and compare xfme with t-tests."""
    from xfme._cli.demo import run_demo

    run_demo(folder)


@contextlib.contextmanager
def _opened(
    path: str, storage_options: str | None, scheduler: str | None, workers: int | None
) -> Iterator[xr.Dataset]:
    """A stored fit, and the cluster that its questions are computed on."""

    options = read_storage_options(storage_options)
    with xfme.open_fit(path, storage_options=options) as stored, _computing(scheduler, workers):
        yield stored


def _show_version(asked: bool) -> None:
    if asked:
        print(f"xfme {xfme.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hold the options that come before a command."""


def main(arguments: list[str] | None = None) -> int:
    """Run the command. A refusal or a warning takes one line, and no traceback."""
    if arguments is None:
        _own_the_process()
    arguments = join_span(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a code page of Windows lacks most signs
    with warnings.catch_warnings():
        say_once = functools.cache(functools.partial(_say, "warning"))
        warnings.showwarning = lambda message, *_: say_once(str(message))
        try:
            with reaching_servers():
                code = int(app(arguments, prog_name="xfme", standalone_mode=False) or 0)
        except (XfmeError, OSError) as error:
            _say("error", str(error) or type(error).__name__)
            return 1
        except KeyboardInterrupt:
            code = _INTERRUPTED
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer does not export its usage errors
                raise
            _say("error", error.format_message())
            return 2
    if code == _INTERRUPTED:
        _say("interrupted", "run the same command again to go on.")
    return code


def _own_the_process() -> None:
    """Collect garbage seldom, and not at the exit, since the libraries' many objects live on."""
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _computing(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Compute on a cluster if one is asked for or configured, and else on threads.

    Left to choose, Dask would import all of `distributed` to look for a client.
    """
    import dask.threaded

    from xfme._stores.scheduling import cluster

    is_chosen = scheduler or workers or dask.config.get("scheduler", None)
    threads = {} if is_chosen else {"scheduler": dask.threaded.get}
    with dask.config.set(threads), cluster(scheduler, workers):
        yield


def _say(kind: str, message: object) -> None:
    print(f"xfme: {kind}:", *map(str.strip, str(message).splitlines()), file=sys.stderr)
