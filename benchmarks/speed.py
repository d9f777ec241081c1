"""Time and peak memory of the default fit beside plain spectra: python benchmarks/speed.py"""

import cProfile
import pstats
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import mne
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import xarray as xr
import xrft
from harness import best_times, print_table, recording
from permutations import cluster_p
from threadpoolctl import threadpool_limits

import xfme

STAGES = {  # the functions that make up a fit, by file and name
    "log-periodogram": ("fourier.py", "__call__"),
    "wavelet transform": ("basis.py", "forward"),
    "outliers, runs and least squares": ("sequence.py", "run_least_squares"),
    "REML": ("stages.py", "learn"),
    "GLS": ("stages.py", "estimate"),
    "uncertainty and thresholds": ("estimates.py", "assemble_fit"),
    "predictions": ("estimates.py", "predict"),
}


def workload(channels: int, replicates: int, samples: int, dtype: str = "float32") -> xr.DataArray:
    sizes: dict[str, Any] = {"n_replicates": replicates, "n_samples": samples}
    return xfme.simulate(
        **sizes, correlation="serial", batch={"channel": channels}, dtype=dtype
    ).signal


def peak_memory(function: Callable[[], object]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compare(x: xr.DataArray) -> None:
    values = x.values
    fs = x.attrs["sampling_rate"]
    peers = {
        "real FFT": lambda: scipy.fft.rfft(values),
        "SciPy periodogram": lambda: scipy.signal.periodogram(values, fs, "hann"),
        "xfme fit": x.fme.fit,
        "xrft": lambda: xrft.power_spectrum(
            x, dim="time", real_dim="time", window="hann", detrend="constant"
        ),
        "MNE Welch": lambda: mne.time_frequency.psd_array_welch(values, fs, n_fft=256),
        "MNE multitaper": lambda: mne.time_frequency.psd_array_multitaper(values, fs),
    }
    times = best_times(peers, 3)
    memory = {name: peak_memory(function) for name, function in peers.items()}
    rows = [
        (
            name,
            f"{seconds:.3f}",
            f"{seconds / times['real FFT']:.1f}",
            f"{times['xfme fit'] / seconds:.2f}",
            f"{memory['xfme fit'] / memory[name]:.2f}",
        )
        for name, seconds in times.items()
    ]
    header = ("", "seconds", "time / FFT", "fit's time / this", "fit's memory / this")
    print_table(f"{' x '.join(map(str, x.shape))}, {x.dtype}", header, rows)


def back_to_back(x: xr.DataArray) -> None:
    """SciPy's time depends on how fresh its memory is; repeated by itself it is at its best."""
    peers = {"fit": x.fme.fit, "SciPy": lambda: scipy.signal.periodogram(x.values, window="hann")}
    fit, periodogram = (best_times({name: call})[name] for name, call in peers.items())
    print(f"\nBack to back: {fit:.3f} s, {fit / periodogram:.2f} times SciPy's {periodogram:.3f} s")


def everyday(small: xr.DataArray) -> None:
    """Fits of many small units, and what is asked of them, each beside its own peers."""
    gaps = small.where(np.random.default_rng(0).random((*small.shape[:2], 1)) > 0.1)
    study = recording("eeg_arithmetic")
    motor = recording("eeg_motor")
    cases = {
        "256 x 80 x 384": (small, {}),
        "the same, each unit lacking its own tenth of the trials": (gaps, {}),
        "eeg_arithmetic, with a formula": (study, {"formula": "condition"}),
        "eeg_motor, with a formula": (motor, {"formula": "condition"}),
        'the same, with groups="run"': (motor, {"formula": "condition", "groups": "run"}),
        "eeg_motor": (motor, {}),
        'the same, with groups="run" ': (motor, {"groups": "run"}),
    }
    rows = [(name, *_beside_peers(x, options)) for name, (x, options) in cases.items()]
    header = ("", "seconds", "over SciPy", "over MNE multitaper", "band and test, over the fit")
    print_table("Everyday sizes", header, rows)


def _beside_peers(x: xr.DataArray, options: dict[str, Any]) -> list[str]:
    fit = x.fme.fit(**options)
    term = options.get("formula")
    values = np.nan_to_num(x.values)
    calls = {
        "fit": lambda: x.fme.fit(**options),
        "SciPy": lambda: scipy.signal.periodogram(values, window="hann"),
        "MNE": lambda: mne.time_frequency.psd_array_multitaper(values, 128.0),
        "asking": lambda: (fit.fme.band(term), term and fit.fme.test(term)),
    }
    own, *peers, asking = (best_times({name: call}, 3)[name] for name, call in calls.items())
    return [f"{value:.2f}" for value in (own, *(own / peer for peer in peers), asking / own)]


def one_test() -> None:
    """The test of one channel with shuffled conditions, beside MNE's with as many resamples."""
    second = np.random.default_rng(0).permutation(120) % 2 == 1
    spectra = workload(1, 120, 256)[0].assign_coords(k=("replicate", second)).fme.periodogram()
    fit = spectra.fme.fit(formula="k")
    parts = (spectra.values, second)
    times = best_times({"ours": lambda: fit.fme.test("k"), "MNE": lambda: cluster_p(*parts)}, 3)
    print(f"\nOne test: {times['ours']:.3f} s, and MNE's cluster test {times['MNE']:.3f} s")


def two_threads(small: xr.DataArray, large: xr.DataArray) -> None:
    """Lazy fits under Dask's own threads, with no limit set on BLAS."""
    study = recording("eeg_arithmetic").chunk(subject=1)
    fits = {
        "256 x 80 x 384": small.chunk(channel=32).fme.fit(),
        "1024 x 80 x 384": xr.concat([small.chunk(channel=32)] * 4, "session").fme.fit(),
        "64 x 590 x 2048": xr.concat([large.chunk(channel=4)] * 4, "session").fme.fit(),
        "eeg_arithmetic, with a formula": study.fme.fit(formula="condition"),
    }
    rows = []
    for name, fit in fits.items():
        times = best_times({str(n): partial(fit.compute, num_workers=n) for n in (1, 2)})
        rows.append((name, f"{times['1']:.2f}", f"{times['1'] / times['2']:.2f}"))
    print_table("Two threads", ("", "seconds on one", "times as fast on two"), rows)


def stage_shares(x: xr.DataArray) -> list[str]:
    profile = cProfile.Profile()
    profile.runcall(x.fme.fit)
    stats = pstats.Stats(profile).strip_dirs()
    spent = {(file, name): entry[3] for (file, _, name), entry in stats.stats.items()}
    shares = [spent[function] / stats.total_tt for function in STAGES.values()]
    return [f"{share:.0%}" for share in (*shares, 1 - sum(shares))]


def scaling() -> None:
    base = workload(2, 590, 2048)
    larger = {
        "channels": workload(20, 590, 2048),
        "replicates": workload(2, 5900, 2048),
        "samples": workload(2, 590, 20480),
    }
    times = best_times({"base": base.fme.fit} | {name: x.fme.fit for name, x in larger.items()})
    rows = [(name, f"{times[name] / times['base']:.1f}") for name in larger]
    print_table("From 2 x 590 x 2048", ("ten times the", "time"), rows)


def paper_method() -> None:
    x = xfme.simulate("block", n_replicates=590, n_samples=2048, dtype="float32").signal
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(590, 1024)))
    times = best_times(
        {"fit": lambda: x.fme.fit(method="paper"), "eigh": lambda: np.linalg.eigh(matrix)}, 3
    )
    print(f"\nmethod='paper' on 590 x 2048: {times['fit'] / times['eigh']:.0f} times one eigh")


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "Each level of")
    warnings.filterwarnings("ignore", category=FutureWarning, module="xrft")
    with threadpool_limits(1):
        main = workload(16, 590, 2048)
        small = workload(256, 80, 384)
        back_to_back(main)
        for x in (main, main.astype("float64"), small):
            compare(x)
        everyday(small)
        one_test()
        columns = zip([*STAGES, "the rest"], stage_shares(main), stage_shares(small), strict=True)
        print_table(
            "Stages, under the profiler", ("", "16 x 590 x 2048", "256 x 80 x 384"), columns
        )
        scaling()
        paper_method()
    two_threads(small, main)
