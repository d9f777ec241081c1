"""MNE's objects and files, and continuous recordings."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere

import xfme

mne.set_log_level("error")


def make_raw(rate=250.0, types="eeg"):
    values = 1e-5 * np.random.default_rng(0).normal(size=(3, round(rate * 40)))
    return mne.io.RawArray(values, mne.create_info(["Cz", "Oz", "X"], rate, types))


def make_epochs(raw):
    events = np.column_stack([np.arange(20) * 400, np.zeros(20, int), [1, 2] * 10])
    metadata = pd.DataFrame(
        {"rt": np.arange(20) / 10, "time": np.arange(20), "word": ["x", None] * 10}
    )
    names = {"left": 1, "right": 2}
    return mne.Epochs(raw, events, names, 0, 1.5, baseline=None, metadata=metadata, preload=True)


@pytest.mark.filterwarnings("ignore:The inplace keyword::mne")  # MNE's own use of pandas
def test_epochs_written_and_read_by_mne(tmp_path, command):
    epochs = make_epochs(make_raw(254.31, ["eeg", "eeg", "mag"])).drop([3, 4, 10])
    epochs.info["bads"] = ["Oz"]
    epochs.save(tmp_path / "a-epo.fif")
    epochs = mne.read_epochs(tmp_path / "a-epo.fif", preload=False)
    x = xfme.from_mne(epochs)
    assert list(x.channel_units) == ["V", "V", "T"]
    assert list(x.channel_type) == ["eeg", "eeg", "mag"]
    assert list(x.bad) == [False, True, False]
    assert list(x.condition[2:4]) == ["left", "right"]
    assert (x.rt[3], x.metadata_time[3], x.word[3]) == (0.5, 5, "")

    n = len(epochs.times)
    theirs = epochs.compute_psd("welch", n_fft=n, window="hann", picks="all", exclude=())
    ours, inner = x.fme.periodogram(log=False), slice(1, (n + 1) // 2)
    np.testing.assert_allclose(ours.frequency, theirs.freqs[inner], rtol=1e-12)
    np.testing.assert_allclose(
        ours.transpose("replicate", ...), theirs.get_data("all", ())[..., inner], rtol=1e-6
    )

    fit = x.fme.fit(formula="condition")
    assert list(fit.serial_position[0, :5]) == [0, 1, 2, 5, 6]
    assert_saves_everywhere(fit, tmp_path)
    assert command("fit", tmp_path / "a-epo.fif", tmp_path / "fit.zarr", "--formula=condition")[
        ::2
    ] == (0, "")
    assert_same_fit(xfme.open_fit(tmp_path / "fit.zarr"), fit)


def test_a_raw_stays_on_disk_and_bad_spans_are_left_out(tmp_path, nothing_computed):
    make_raw().set_annotations(mne.Annotations([5.5], [1.0], ["BAD_blink"])).save(
        tmp_path / "a_raw.fif"
    )
    with nothing_computed():
        x = xfme.from_mne(mne.io.read_raw(tmp_path / "a_raw.fif"))
        fit = x.fme.segment(duration=2).fme.fit()
    assert fit.population.units == "log(V^2/Hz)"
    assert list(np.flatnonzero(~fit.valid[0])) == [2, 3]


@pytest.mark.filterwarnings("ignore:The 'oned_as':DeprecationWarning")
@pytest.mark.parametrize("name", ["a.edf", "a.set", "a_raw.fif", "epochs.set"])
def test_the_command_reads_what_mne_reads(name, tmp_path, command):
    raw, path, target = make_raw(), tmp_path / name, tmp_path / "fit.zarr"
    if name == "epochs.set":
        make_epochs(raw).export(path)
        expected, flags = xfme.from_mne(make_epochs(raw)), []
    else:
        raw.save(path) if name.endswith(".fif") else raw.export(path)
        expected, flags = xfme.from_mne(raw).fme.segment(duration=2), ["--segment=2"]
        assert "--segment" in command("fit", path, target)[2]
    assert command("fit", path, target, *flags)[::2] == (0, "")
    assert_same_fit(xfme.open_fit(target), expected.fme.fit(), 5e-3, ["population"])
    assert "nothing was left" in command("fit", path, target, *flags)[1]


def test_the_command_says_what_it_leaves_over(tmp_path, command):
    make_raw().save(tmp_path / "a_raw.fif")
    assert (
        "250 samples"
        in command("fit", tmp_path / "a_raw.fif", tmp_path / "fit.zarr", "--segment=3")[1]
    )


@pytest.mark.parametrize("chunks", [None, 7, 25, 103])
def test_segments(chunks):
    coords = {"time": 5 + np.arange(103) / 50, "stage": ("time", ["wake"] * 40 + ["sleep"] * 63)}
    x = xr.DataArray(np.arange(206.0).reshape(103, 2), coords, ("time", "channel"))
    pieces = (x.chunk(time=chunks) if chunks else x).fme.segment(duration=0.4)
    np.testing.assert_array_equal(pieces, x.values[:100].T.reshape(2, 5, 20))
    np.testing.assert_allclose(pieces.start, [5, 5.4, 5.8, 6.2, 6.6])
    assert list(pieces.stage[1:3]) == ["wake", "sleep"]
    assert (pieces.samples_left_over, pieces.fme.periodogram().fs) == (3, 50)


@pytest.mark.parametrize(
    "options",
    [{}, {"samples": 5, "duration": 1}, {"samples": 200}, {"duration": 1}, {"samples": 2.5}],
)
def test_segment_refusals(options):
    with pytest.raises(xfme.XfmeError):
        xr.DataArray(np.zeros(100), dims="time").fme.segment(**options)


def test_other_objects_are_refused():
    with pytest.raises(xfme.XfmeError, match="Epochs or Raw"):
        xfme.from_mne(make_epochs(make_raw()).average())


def test_positions_are_in_the_frame_of_the_head():
    raw = make_raw(types=["eeg", "eeg", "mag"])
    assert "channel_x" not in xfme.from_mne(raw).coords
    raw.info["chs"][0]["loc"][:3] = raw.info["chs"][2]["loc"][:3] = [0.01, 0.02, 0.09]
    raw.info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(z=0.04))
    x = xfme.from_mne(raw)
    np.testing.assert_allclose(x.channel_z, [0.09, np.nan, 0.13])
    np.testing.assert_allclose(x.channel_y, [0.02, np.nan, 0.02])
