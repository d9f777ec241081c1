"""From 36 files of epochs to a test, beside an MNE script: python benchmarks/files_to_test.py

Each way runs as whole processes with BLAS on one thread, and they take turns.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from harness import print_table, recording

REPEATS = 2

MNE = """
import glob
import mne
import numpy as np

differences = []
for path in sorted(glob.glob("../*-epo.fif")):
    epochs = mne.read_epochs(path, verbose="error")
    power = np.log(epochs.compute_psd("multitaper", verbose="error").get_data())
    is_task = epochs.events[:, 2] == epochs.event_id["task"]
    differences.append(power[is_task].mean(axis=0) - power[~is_task].mean(axis=0))
mne.stats.permutation_cluster_1samp_test(np.array(differences), n_permutations=1024, seed=0)
"""
IN_PYTHON = """
import xfme

x = xfme.open_recording("../*-epo.fif")
x.fme.fit(formula="condition").fme.pool("session").fme.test("condition").compute()
"""
COMMANDS = [
    ["fit", "../*-epo.fif", "fit.zarr", "--formula", "condition"],
    ["pool", "fit.zarr", "study.zarr"],
    ["test", "study.zarr", "condition"],
]
# A new process starts with its parent's peak memory, so a small one stands in between.
MEASURING = """
import resource, subprocess, sys

subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    seconds: float  # of CPU time
    mebibytes: float


def write_epochs(folder: Path) -> None:
    x = recording("eeg_arithmetic").transpose("subject", "trial", "channel", "time")
    info = mne.create_info(x.channel.values.tolist(), 125.0, "eeg")
    codes = {"rest": 1, "task": 2}
    events = [(250 * n, 0, codes[name]) for n, name in enumerate(x.condition.values)]
    for session in x:
        epochs = mne.EpochsArray(1e-6 * session.values, info, np.array(events), event_id=codes)
        epochs.save(folder / f"{session.subject.item()}-epo.fif")


def run(folder: str, *arguments: str) -> Cost:
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", MEASURING, sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | threads, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return Cost(*map(float, done.stdout.split()))


def size(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern) if path.is_file())


def one_round(source: Path) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory(dir=source) as folder:
        costs = {"MNE": run(folder, "-c", MNE), "in Python": run(folder, "-c", IN_PYTHON)}
        each = {f"xfme {words[0]}": run(folder, "-m", "xfme", *words) for words in COMMANDS}
        share = size(Path(folder), "fit.zarr/**/*") / size(source, "*.fif")
    print(f"The store is {share:.2f} of the input.")
    seconds, memory = zip(*each.values(), strict=True)
    return costs | each | {"the three commands": Cost(sum(seconds), max(memory))}


if __name__ == "__main__":
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as name:
        write_epochs(Path(name))
        rounds = [one_round(Path(name)) for _ in range(REPEATS)]
    best = {way: min(costs[way] for costs in rounds) for way in rounds[0]}
    rows = [
        (way, f"{seconds:.1f}", f"{seconds / best['MNE'].seconds:.2f}", f"{memory:.0f}")
        for way, (seconds, memory) in best.items()
    ]
    print_table("From files to a test", ("", "CPU seconds", "over MNE", "MiB"), rows)
