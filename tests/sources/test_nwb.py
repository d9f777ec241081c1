"""NWB files: their series, electrodes and trials."""

import h5py
import labs
import numpy as np
import pytest
from checks import assert_same_fit

import xfme

COUNTS = (500 * labs.noise(2000, 3)).astype("int16")
VOLTS = COUNTS.T * 1e-7 * np.array([[1], [2], [0.5]]) + 1e-3
TRIALS = [(6 + 2 * i, 7 + 2 * i, side) for i, side in enumerate(["left", "right"] * 4)]


def test_trials_are_replicates_with_their_columns(tmp_path, command, nothing_computed):
    path = labs.nwb(tmp_path / "a.nwb", COUNTS, TRIALS, invalid=[(10.2, 10.4)])
    with nothing_computed():
        x = xfme.open_recording(path)
    assert (x.name, x.shape, x.units, x.sampling_rate) == ("lfp", (3, 8, 100), "V", 100)
    np.testing.assert_allclose(x[:, 1], VOLTS[:, 300:400])
    assert np.flatnonzero(x.isnull().any(["channel", "time"])).tolist() == [2]
    assert (x.side[1], x.tags[1], x.start_time[1]) == ("right", "a/right", 8)
    assert x.channel.values.tolist() == [12, 10, 11]
    assert (x.channel_location[0], x.group_name[0], x.bad.values.tolist()) == (
        "CA3",
        "shank",
        [0, 0, 1],
    )
    np.testing.assert_allclose(x.channel_y, [-2e-4, 0, -1e-4])
    np.testing.assert_allclose(xfme.open_recording(path, epoch=(-0.5, 0))[:, 0], VOLTS[:, 50:100])
    assert command("fit", path, tmp_path / "fit.zarr", "--formula=side")[::2] == (0, "")
    assert_same_fit(xfme.open_fit(tmp_path / "fit.zarr"), x.fme.fit(formula="side"))
    assert "nothing was left" in command("fit", path, tmp_path / "fit.zarr", "--formula=side")[1]


def test_stamps_give_the_rate_and_the_breaks(tmp_path):
    stamps = 5 + np.arange(2000) / 100 + 50 * (np.arange(2000) >= 700)
    trials = [(6, 7, "a"), (11.5, 12.5, "a"), (30, 31, "b"), (63, 64.5, "b")]
    path = labs.nwb(tmp_path / "a.nwb", COUNTS, trials, timestamps=stamps)
    assert xfme.open_recording(path, segment=3).start.values.tolist() == [0, 3, 7, 10, 13, 16]
    with pytest.warns(UserWarning, match="a.nwb") as heard:
        x = xfme.open_recording(path)
    lengths, lost = (str(warning.message) for warning in heard)
    assert ("last 1 to 1.5 s" in lengths, "2 of 4" in lost) == (True, True)
    np.testing.assert_allclose(x[:, 1], VOLTS[:, 800:900])


def test_one_of_several_series_is_picked(tmp_path):
    path = labs.nwb(tmp_path / "a.nwb", COUNTS, names=["lfp", "wideband"])
    with pytest.raises(xfme.XfmeError, match=r"lfp', '.*wideband'.*variable="):
        xfme.open_recording(path, segment=2)
    assert xfme.open_recording(path, variable="acquisition/wideband").name == "wideband"


def test_other_hdf5_is_not_taken_for_nwb_nor_nwb_for_netcdf(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["acquisition/lfp/data"] = COUNTS
    with pytest.raises(xfme.XfmeError, match="as NWB"):
        xfme.open_recording(tmp_path / "a.nwb", segment=1)
    labs.nwb(tmp_path / "b.nwb", COUNTS).rename(tmp_path / "b.h5")
    np.testing.assert_allclose(xfme.open_recording(tmp_path / "b.h5"), VOLTS)


def test_trials_without_samples_do_not_shorten_the_others(tmp_path):
    trials = [(1, 1.1, "left"), *TRIALS, (23, 23, "left")]
    path = labs.nwb(tmp_path / "a.nwb", COUNTS, trials, invalid=[(8.5, 8.5), (19.0, np.nan)])
    with pytest.warns(UserWarning, match="2 of 10 epochs"):
        x = xfme.open_recording(path)
    assert x.shape == (3, 8, 100)
    assert np.flatnonzero(x.isnull().any(["channel", "time"])).tolist() == [1, 7]


def test_a_rate_that_changes_is_refused(tmp_path):
    stamps = np.cumsum(np.repeat([0.01, 0.0125], [1200, 800]))
    with pytest.raises(xfme.XfmeError, match="varies from 80 to 100 Hz"):
        xfme.open_recording(labs.nwb(tmp_path / "a.nwb", COUNTS, timestamps=stamps))
