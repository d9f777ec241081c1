"""Time beside MNE's cluster test, and the peak memory of a large study.

The first table reads eeg_arithmetic.nc from the folder XFME_DATA.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from harness import print_table, recording

import xfme

LARGE = {"subject": 200, "channel": 128}


def cpu_seconds(function: Callable[[], object], repeats: int) -> float:
    """The least of some calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def speed() -> None:
    import mne
    from permutations import cluster_p

    mne.set_log_level("error")
    fit = recording("eeg_arithmetic").fme.fit(formula="condition", predict=False)
    study = fit.fme.pool("subject")
    neighbours = study.fme.clusters("condition").neighbours.values
    curves = fit.gls_estimate.sel(parameter="condition").fme.idwt().values.swapaxes(1, 2)
    adjacency = mne.stats.combine_adjacency(curves.shape[1], neighbours)
    calls = {
        "`pool`": lambda: fit.fme.pool("subject"),
        '`test(adjust="resample")`': lambda: study.fme.test("condition", adjust="resample"),
        '`band(across="channel")`': lambda: study.fme.band("condition", across="channel"),
        "`clusters`": lambda: study.fme.clusters("condition"),
        "MNE's cluster test": lambda: cluster_p(curves.astype(float), adjacency=adjacency),
    }
    rows = [(name, f"{cpu_seconds(call, 4):.2f}") for name, call in calls.items()]
    print_table("36 subjects x 19 channels x 124 bins, 1024 resamples", ["call", "CPU s"], rows)


def write_large(path: Path) -> None:
    """A stored fit with one chunk for each subject, as `xfme fit` leaves it.

    The subjects are one fit with noise added to its estimates, since only the size matters.
    """
    import dask.array as da

    batch = {"channel": LARGE["channel"]}
    x = xfme.simulate(n_replicates=8, n_samples=1002, effect=0, block_length=1, batch=batch).signal
    one = x.astype("float32").fme.fit(formula="condition", predict=False)
    fit = one.chunk().expand_dims(subject=LARGE["subject"]).chunk(subject=1)
    shape = fit.gls_estimate.shape
    chunks = fit.gls_estimate.chunks
    noise = da.random.default_rng(0).standard_normal(shape, chunks=chunks).astype("float32")
    fit["gls_estimate"] = fit.gls_estimate.copy(data=noise)
    row, column = np.divmod(np.arange(LARGE["channel"]), 16)
    positions = {"channel_x": row, "channel_y": column, "channel_z": 0 * row}
    fit = fit.assign_coords({name: ("channel", 0.02 * v) for name, v in positions.items()})
    fit = fit.assign_coords(group=("subject", np.arange(LARGE["subject"]) % 3 == 0))
    fit.assign_coords(fit.coords.to_dataset().compute().coords).to_zarr(path, consolidated=False)


def measure_large(path: Path, question: str) -> None:
    study = xr.open_zarr(path, consolidated=False).fme.pool("subject", formula="group")
    calls = {
        "pool": lambda: study.to_zarr(path.with_name("pooled.zarr"), consolidated=False),
        "test": lambda: study.fme.test("condition:group", adjust="resample").compute(),
        "band": lambda: study.fme.band("condition:group", across="channel").compute(),
        "clusters": lambda: study.fme.clusters("condition:group"),
    }
    seconds = cpu_seconds(calls[question], 1)
    print(f"{seconds:.0f} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}")


def memory() -> None:
    """Each step has a process of its own, which starts from the sessions' stored fit."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--step"]
        path = str(Path(folder) / "fit.zarr")
        subprocess.run([*command, "write", path], check=True)
        rows = [
            (f"`{name}`", *subprocess.check_output([*command, name, path], text=True).split())
            for name in ("pool", "test", "band", "clusters")
        ]
    print_table("200 subjects x 128 channels x 500 bins", ["call", "CPU s", "peak GiB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.step:
        speed()
        memory()
    elif arguments.step[0] == "write":
        write_large(Path(arguments.step[1]))
    else:
        measure_large(Path(arguments.step[1]), arguments.step[0])
