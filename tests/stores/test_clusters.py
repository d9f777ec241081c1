"""Questions on a cluster, and clusters that fail."""

import os

import cloudpickle
import dask
import distributed
import pytest
from labs import run

import xfme
from xfme._stores import scheduling, tasks

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
UNIT = 24 * 128 * 8 * 4  # the memory that one unit of `x` needs


@pytest.mark.parametrize("question", ["test", "band", "pool"])
def test_a_task_does_not_grow_with_the_fit(question):
    def largest(n_subjects):
        sizes = {"n_replicates": 16, "n_samples": 64, "batch": {"subject": n_subjects, "site": 2}}
        fit = xfme.simulate(effect=1, block_length=2, **sizes).signal.fme.fit(formula="condition")
        fit = fit.chunk(subject=1)
        result = getattr(xfme, question)(fit, "site" if question == "pool" else "condition")
        return max(len(cloudpickle.dumps(task)) for task in dict(result.__dask_graph__()).values())

    assert largest(12) < 1.2 * largest(2)


@pytest.mark.filterwarnings("default:The cluster has no workers")
def test_a_cluster_without_workers_is_reported(x, tmp_path, monkeypatch, command):
    monkeypatch.setattr(scheduling, "_LOOK_SECONDS", 0.05)
    x.to_netcdf(tmp_path / "x.nc")
    run(x, tmp_path / "whole.zarr", formula="condition")
    with distributed.LocalCluster(n_workers=0, **LOCAL) as cluster:
        for arguments in (
            ["fit", tmp_path / "x.nc", tmp_path / "fit.zarr"],
            ["test", tmp_path / "whole.zarr", "condition"],
        ):
            code, _, errors = command(*arguments, f"--scheduler={cluster.scheduler_address}")
            assert (code, "has had no workers" in errors) == (1, True)


def test_a_lost_scheduler_is_reported(x, tmp_path, monkeypatch):
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "silence_logs": 50}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        distributed.LocalCluster(**options, **LOCAL) as cluster,
        distributed.Client(cluster),
    ):
        take = scheduling._next

        def closing(*arguments):
            future = take(*arguments)
            cluster.sync(cluster.scheduler.close)
            return future

        monkeypatch.setattr(scheduling, "_next", closing)
        with pytest.raises(xfme.XfmeError, match="scheduler was lost"):
            run(x.chunk(channel=1), tmp_path / "fit.zarr", memory=UNIT)


def test_a_worker_that_dies_of_a_task_is_reported(x, tmp_path):
    def doom():
        tasks.fit_batch = lambda *_: os._exit(1)

    options = {"n_workers": 1, "threads_per_worker": 1, "silence_logs": 50}
    with distributed.Client(**options, **LOCAL, scheduler_kwargs={"allowed_failures": 0}) as client:
        client.run(doom)
        with pytest.raises(xfme.XfmeError, match="ran out of memory, or was killed"):
            run(x, tmp_path / "fit.zarr")


def test_every_command_takes_workers(tmp_path, command):
    source, fit, study = (tmp_path / f"{name}.zarr" for name in ("x", "fit", "study"))
    with distributed.LocalCluster(n_workers=1, processes=False, **LOCAL) as cluster:
        for arguments in (
            ["simulate", source, "--sessions=4", "--replicates=8", "--samples=64"],
            ["fit", source, fit],
            ["pool", fit, study],
            ["report", study, tmp_path / "study.html"],
        ):
            before = cluster.scheduler.transition_counter
            assert command(*arguments, f"--scheduler={cluster.scheduler_address}")[0] == 0
            assert cluster.scheduler.transition_counter > before
