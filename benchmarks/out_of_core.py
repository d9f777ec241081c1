"""Peak memory and time of `xfme fit` on large stores: python benchmarks/out_of_core.py

It needs about 7 GB of temporary disk space.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from harness import print_table

import xfme

STORES = {  # channels, replicates, and the chunks of both
    "64 x 590": (64, 590, (1, 590)),
    "640 x 590": (640, 590, (1, 590)),
    "256 x 590, in chunks of 256 x 4": (256, 590, (256, 4)),
    "1 x 200,000": (1, 200_000, (1, 1024)),
}
SAMPLES = 2048


def write_store(path: Path, channels: int, replicates: int, chunks: tuple[int, int]) -> None:
    """Sixteen simulated channels, repeated: units are fitted alone, so that costs the same."""
    x = xfme.simulate(
        n_replicates=replicates,
        n_samples=SAMPLES,
        correlation="serial",
        batch={"channel": min(channels, 16)},
        dtype="float32",
        lazy=True,
    ).signal
    values = x.data
    if channels > 1:
        some = da.from_array(x.values, (min(chunks[0], 16), chunks[1], -1))
        values = da.concatenate([some] * (channels // 16))
    store = xr.Dataset({"signal": (x.dims, values.rechunk((*chunks, -1)))}, {"time": x.time})
    store.to_zarr(path, consolidated=False)


def write_bids(root: Path) -> None:
    """Six subjects, each with 32 channels of 70 minutes at 1 kHz in BrainVision's float32."""
    import pybv

    values = np.random.default_rng(0).standard_normal((32, 4_200_000), "float32") * 1e-5
    for subject in range(1, 7):
        pybv.write_brainvision(
            data=values,
            sfreq=1000,
            ch_names=[f"E{number}" for number in range(32)],
            fname_base=f"sub-0{subject}_task-rest_eeg",
            folder_out=root / f"sub-0{subject}" / "eeg",
        )


def write_nwb(path: Path) -> None:
    """64 channels of four hours at 1 kHz in int16, written a minute at a time."""
    import pynwb

    file = pynwb.NWBFile("benchmark", "lfp", datetime(2025, 1, 1, tzinfo=UTC))
    shank = file.create_electrode_group("shank", "shank", "CA1", file.create_device("probe"))
    for _ in range(64):
        file.add_electrode(group=shank, location="CA1")
    empty = pynwb.H5DataIO(shape=(14_400_000, 64), dtype=np.int16, chunks=(10_000, 64))
    sites = file.create_electrode_table_region(list(range(64)), "all")
    series = pynwb.ecephys.ElectricalSeries(name="lfp", data=empty, electrodes=sites, rate=1000.0)
    file.add_acquisition(series)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
        rng = np.random.default_rng(0)
        for start in range(0, 14_400_000, 60_000):
            empty.dataset[start : start + 60_000] = rng.integers(-999, 999, (60_000, 64), "int16")


def kill_halfway(source: Path, *options: str) -> None:
    """Leave a fit of which half the tasks are done."""
    target = source.with_name("fit.zarr")
    shutil.rmtree(target, ignore_errors=True)
    with subprocess.Popen([sys.executable, "-m", "xfme", "fit", source, target, *options]) as fit:
        while not (target / "_work/layout/c/0").exists():
            time.sleep(0.1)
        total = json.loads(zarr.open_group(target, mode="r").attrs["run"])["tasks"]
        while sum(path.is_file() for path in target.glob("_work/[dt]*/c/**/*")) < total / 2:
            time.sleep(0.05)
        fit.kill()


def lab_files() -> None:
    rows = []
    for name, write in (("study", write_bids), ("lfp.nwb", write_nwb)):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / name
            target = Path(folder) / "fit.zarr"
            write(source)
            size = sum(file.stat().st_size for file in Path(folder).rglob("*")) / 1e9
            options = ("--segment", "2", "--fmax", "100")
            seconds, peak = run(source, *options)
            whole = zarr.open_array(target / "gls_estimate")[...]
            kill_halfway(source, *options)
            resumed, _ = run(source, *options, anew=False)
            assert np.array_equal(zarr.open_array(target / "gls_estimate")[...], whole)
            rows.append((name, f"{size:.1f}", f"{seconds:.0f}", f"{peak:.0f}", f"{resumed:.0f}"))
    header = ("source", "GB", "seconds", "peak MiB", "seconds to resume after a kill halfway")
    print_table(f"--segment 2 --fmax 100, {os.cpu_count()} cores", header, rows)


def run(source: Path, *options: str, anew: bool = True) -> tuple[float, float]:
    """The seconds and the peak MiB of one command."""
    target = source.with_name("fit.zarr")
    if anew:
        shutil.rmtree(target, ignore_errors=True)
    # A process inherits the peak of its parent, so a small one stands between.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-m", "xfme", "fit", str(source), str(target), "--quiet", *options]
    os.sync()
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", measure, *command]))
    seconds = time.perf_counter() - start
    assert not zarr.open_array(target / "status")[...].any()
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def graph() -> None:
    shape = (100, 384, 1000, SAMPLES)
    values = da.zeros(shape, chunks=(1, 8, -1, -1), dtype="float32")
    x = xr.DataArray(values, dims=("session", "channel", "replicate", "time"))
    start = time.perf_counter()
    fit = x.fme.fit()
    built = time.perf_counter()
    tasks = len(dict(fit.__dask_graph__()))
    blocks = fit.status.data.npartitions
    print(
        f"\n100 x 384 x 1000: built in {built - start:.2f} s, and spelt out in "
        f"{time.perf_counter() - built:.1f} s; {blocks} blocks, {tasks / blocks:.0f} tasks each"
    )


if __name__ == "__main__":
    rows = []
    for name, (channels, replicates, chunks) in STORES.items():
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / "source.zarr"
            write_store(source, channels, replicates, chunks)
            size = f"{channels * replicates * SAMPLES * 4 / 1e9:.1f}"
            for options in [()] + [("--workers", "1"), ("--workers", "2")] * (channels == 640):
                seconds, peak = run(source, *options)
                rows.append((name, " ".join(options), size, f"{seconds:.1f}", f"{peak:.0f}"))
    header = ("channels x replicates", "options", "GB", "seconds", "peak MiB of one process")
    print_table(f"float32, {SAMPLES} samples, {os.cpu_count()} cores", header, rows)
    lab_files()
    graph()
