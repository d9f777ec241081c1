"""The same numbers from every chunking, plan and scheduler."""

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import xfme
from xfme._inputs.chunks import Plan

UNIT = 24 * 128 * 8 * 4  # the memory that one unit of `x` needs
X = xfme.simulate(
    n_replicates=20, n_samples=64, correlation="serial", effect=1, block_length=3,
    batch={"session": 2, "channel": 3}, dtype="float32",
).signal  # fmt: skip
X[0, 1], X[1, 2, 4] = 0, np.nan
EXPECTED = X.fme.fit(formula="condition")


@settings(max_examples=30)
@given(
    st.permutations(X.dims),
    st.tuples(*(st.integers(1 + size // 8, size) for size in X.shape)),
    st.sampled_from([6000, 15000, 25000, 50000, 10**9]),
)
def test_any_order_chunking_and_budget(order, chunks, memory):
    lazy = X.chunk(dict(zip(X.dims, chunks, strict=True))).transpose(*order)
    fit = lazy.fme.fit(formula="condition", memory=memory).compute(scheduler="synchronous")
    assert_same_fit(fit, EXPECTED, 1e-3)


@pytest.mark.parametrize("scheduler", ["threads", "processes", "cluster"])
def test_any_scheduler(x, scheduler):
    fits = [x.chunk(replicate=6).fme.fit(memory=memory) for memory in (UNIT, UNIT // 3)]
    if scheduler == "cluster":
        local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with distributed.Client(n_workers=2, threads_per_worker=1, **local):
            fits = dask.compute(*fits)
    else:
        fits = dask.compute(*fits, scheduler=scheduler, num_workers=2)
    for fit in fits:
        assert_same_fit(fit, x.fme.fit())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"correlation": "unstructured"},
        {"groups": "condition"},
        {"predict": False},
    ],
)
def test_every_model_by_pieces(x, options):
    assert_same_fit(
        x[0].chunk(replicate=5).fme.fit(memory=UNIT // 3, **options).compute(),
        x[0].fme.fit(**options),
    )


def test_building_computes_nothing(x, nothing_computed, tmp_path):
    with nothing_computed():
        lazy = x.assign_coords(age=("replicate", np.arange(24.0))).chunk(time=50, channel=2)
        fit = lazy.fme.fit(formula="condition")
        steps = [
            lazy.fme.periodogram(),
            lazy.fme.dwt().fme.idwt(),
            lazy.fme.dwt().fme.fit().predicted,
        ]
        steps += [
            fit.fme.correlation(),
            fit.fme.band().lower,
            lazy.isel(replicate=0, drop=True).fme.segment(samples=40),
        ]
    assert all(step.chunks for step in [*steps, *fit.data_vars.values()])
    fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    assert_same_fit(
        xr.open_zarr(tmp_path / "fit.zarr", consolidated=False), x.fme.fit(formula="condition")
    )
    assert x.fme.fit().predicted.chunks is None


def test_tasks_grow_with_blocks(nothing_computed):
    def tasks(sessions):
        values = da.zeros((sessions, 384, 1000, 2048), chunks=(1, 8, -1, -1), dtype="float32")
        with nothing_computed():
            fit = xr.DataArray(values, dims=("session", "channel", "trial", "time")).fme.fit()
        return len(fit.__dask_graph__()) / fit.status.data.npartitions - len(fit)

    assert tasks(100) <= tasks(1) < 5  # beside one for each variable


def test_joining_time_splits_the_rest():
    values = da.zeros((64, 4000, 4096), chunks=(-1, -1, 8), dtype="float32")
    x = xr.DataArray(values, dims=("channel", "trial", "time"))
    for result in (x.fme.periodogram(), x.fme.fit().predicted):
        assert np.prod(result.data.chunksize) * 4 <= dask.utils.parse_bytes("64MiB")


@given(st.data())
def test_plans_keep_to_the_budget_and_never_share_a_chunk(data):
    shape = data.draw(st.lists(st.integers(1, 60), min_size=2, max_size=4))
    chunks = [data.draw(st.integers(1, size)) for size in shape]
    room = shape[-1] * data.draw(st.integers(1, 2 ** data.draw(st.integers(1, 12))))
    cores, width = data.draw(st.integers(1, 4)), data.draw(st.integers(1, shape[-1]))
    plan = Plan.of(shape, chunks, room, cores, width)
    read = [whole if size == -1 else size for size, whole in zip(plan.reading, shape, strict=True)]
    assert np.prod(read) <= room
    assert plan.piece or np.prod([*plan.block, shape[-2], width]) <= room
    for block, tile, whole in zip(plan.block, plan.tile or plan.block, shape, strict=False):
        assert tile % block == 0 or tile == whole


@pytest.mark.parametrize("chunks", [{"replicate": 5, "channel": 2, "time": 50}, {"channel": 1}])
def test_the_users_chunks_are_kept(x, chunks):
    lazy = x.chunk(chunks)
    coefficients = lazy.fme.dwt()
    steps = [lazy.fme.periodogram(), lazy.fme.spectrogram(window=0.032), coefficients.fme.idwt()]
    for result in (*steps, coefficients.fme.fit(), lazy.fme.fit(memory=UNIT).predicted):
        for dim in ("replicate", "channel"):
            assert result.chunksizes[dim] == lazy.chunksizes[dim]


def test_uneven_chunks_are_evened_and_tiny_ones_merged(x):
    uneven = x.chunk(replicate=(4, 10, 10))
    for result in (uneven.fme.periodogram(), uneven.fme.fit()):
        assert result.chunksizes["replicate"] == (10, 10, 4)
    tiny = x.expand_dims(session=4).chunk(session=1, channel=1, replicate=1)
    assert tiny.fme.fit().predicted.data.npartitions == 1


def test_a_large_unit_is_fitted_in_the_users_chunks_of_coefficients(x):
    coefficients = x[0].fme.dwt()
    fit = coefficients.chunk(coefficient=7).fme.fit(memory=UNIT // 3)
    assert sum(str(key).startswith("_piece") for key in fit.__dask_graph__()) == 63 // 7
    assert_same_fit(fit, coefficients.fme.fit())


def test_a_table_that_is_computed_first_reads_its_source_once(x):
    reads = []
    counted = x.chunk(channel=1).data.map_blocks(lambda a: reads.append(1) or a, meta=x.data)
    table = x.copy(data=counted).fme.fit(formula="condition").fme.band_power({"low": (10, 90)})
    reads.clear()
    assert len(table.compute().to_dataframe()) == len(reads) == 3


@pytest.mark.parametrize(("chunk", "block"), [(1, 3), (9, 9)])
def test_kept_chunks_are_merged_only_until_a_task_is_worth_its_cost(chunk, block):
    shape = 36, 19, 60, 250
    chunks = chunk, *shape[1:]
    assert Plan((9, 19)).merging_little(shape, chunks) == Plan((block, 19))


def test_remarks_add_few_tasks_to_a_lazy_answer():
    found = EXPECTED.chunk(session=1, channel=1).fme.test("condition")
    added = len(found.__dask_graph__()) - len(found.drop_vars("remark").__dask_graph__())
    assert added <= 12 * EXPECTED.status.size
