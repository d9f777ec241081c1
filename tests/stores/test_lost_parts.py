"""Results that are lost or damaged while a store is still unfinished."""

import contextlib
import os

import dask
import pytest
from checks import assert_same_fit
from dask.callbacks import Callback
from labs import run

import xfme

UNIT = 24 * 128 * 8 * 4  # the memory that one unit of `x` needs


@pytest.fixture
def source(x, tmp_path):
    path = tmp_path / "x.zarr"
    x.to_zarr(path, encoding={"signal": {"chunks": (1, 24, 128)}}, consolidated=False)
    return path


@contextlib.contextmanager
def after_two_blocks(target, action):
    """Call `action` once, with the work file of a finished block, as soon as there are two."""
    seen = []

    def look(*_):
        if not seen and len(files := sorted(target.glob("_work/done/c/*/0"))) == 2:
            seen.append(files[0])
            action(files[0])

    with dask.config.set(scheduler="synchronous"), Callback(posttask=look):
        yield


def cut_short(path):
    os.truncate(path, 50)


def flip(path):
    data = bytearray(path.read_bytes())
    data[100] ^= 16
    path.write_bytes(data)


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("harm", [os.remove, cut_short])
def test_a_part_that_is_lost_during_the_run_is_refused(x, source, harm, tmp_path):
    target = tmp_path / "fit.zarr"
    with (
        after_two_blocks(target, harm),
        pytest.raises(xfme.XfmeError, match=r"lost during the run.*again"),
    ):
        run(source, target, memory=UNIT)
    with pytest.raises(xfme.XfmeError, match="unfinished"):
        xfme.open_fit(target)
    assert_same_fit(run(source, target), x.fme.fit())


@pytest.mark.parametrize("harm", [os.remove, flip])
def test_a_resumed_run_fits_a_block_again_if_its_predictions_are_damaged(
    x, source, harm, tmp_path, command
):
    target = tmp_path / "fit.zarr"
    with after_two_blocks(target, interrupt), pytest.raises(KeyboardInterrupt):
        run(source, target, memory=UNIT)
    harm(min(target.glob("predicted/c/*/0/0")))
    assert "computed 2 of 3" in command("fit", source, target)[1]
    assert_same_fit(xfme.open_fit(target), x.fme.fit())
