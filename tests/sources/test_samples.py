"""The samples that xfme fits are those of each library's own full read, however they are cut."""

import labs
import mne
import numpy as np
import pynwb
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xfme
from xfme._sources.readers import from_mne as objects

pytestmark = pytest.mark.filterwarnings("ignore:The 'oned_as':DeprecationWarning")
NAMES = ["a_raw.fif", "split_raw.fif", "a.edf", "a.bdf", "mixed.edf", "a.vhdr", "a.set", "fdt.set"]
NAMES += ["sub-01/eeg/sub-01_task-a_eeg.vhdr", "a.nwb", "stamped.nwb", "a.nc", "a.zarr"]


def write_nwb(path):
    counts = (500 * labs.noise(3000, 3)).astype("int16")
    stamps = {"timestamps": 3 + np.arange(3000) / labs.FS} if path.stem == "stamped" else {}
    with pynwb.NWBHDF5IO(labs.nwb(path, counts, **stamps)) as io:
        return io.read().acquisition["lfp"].get_data_in_units().T


def write_array(path):
    x = xr.Dataset(
        {"v": (("channel", "time"), labs.noise(3, 3000))}, {"time": np.arange(3000) / 100}
    )
    packing = {"v": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}}
    if path.suffix == ".nc":
        x.to_netcdf(path, encoding=packing)
    else:
        x.chunk(time=700).to_zarr(path, encoding=packing, zarr_format=2)
    return xr.load_dataset(path).v.values


def write_for_mne(path):
    raw = labs.raw(30, "abc")
    if path.name == "mixed.edf":
        labs.mixed_edf(path)
    elif path.stem == "split_raw":
        labs.raw(2200, "ab").save(path, split_size="2MB", verbose="error")
        assert path.with_name("split_raw-1.fif").exists()
    else:
        labs.save(raw, path)
    if path.name == "fdt.set":
        fields = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
        fields["data"].astype("<f4").T.tofile(path.with_name("other.fdt"))
        scipy.io.savemat(path, fields | {"data": "other.fdt"})
    return mne.io.read_raw(path, preload=True, verbose="error").get_data()


@pytest.fixture(scope="module", params=NAMES)
def recording(request, tmp_path_factory):
    """A source, and its values as the format's own library reads them."""
    root = tmp_path_factory.mktemp("recording")
    path = root / request.param
    write = {".nwb": write_nwb, ".nc": write_array, ".zarr": write_array}
    values = write.get(path.suffix, write_for_mne)(path)
    return (root if "/" in request.param else path), values


@settings(max_examples=6)
@given(length=st.integers(17, 900), rows=st.integers(1, 40), data=st.data())
def test_segments_hold_the_samples_of_a_full_read(recording, length, rows, data):
    source, values = recording
    count = values.shape[1] // length
    memory = 32 * length * max(rows, count // 10)
    with xfme.open_recording(source, segment=length / labs.FS, memory=memory) as x:
        expected = values[:, : count * length].reshape(len(values), count, length)
        x = x.squeeze("session") if "session" in x.dims else x
        np.testing.assert_allclose(x, expected, rtol=1e-13)
        part = tuple(data.draw(st.slices(size)) for size in x.shape)
        np.testing.assert_allclose(x.data[part], expected[part], rtol=1e-13)


@settings(max_examples=10)
@given(step=st.integers(300, 5000), crop=st.floats(0, 9), first=st.integers(0, 2))
def test_a_lazy_raw_of_mixed_rates_is_read_as_if_whole(tmp_path_factory, step, crop, first):
    path = labs.mixed_edf(tmp_path_factory.mktemp("mixed") / "a.edf")
    lazy, loaded = (
        mne.io.read_raw(path, preload=preload, verbose="error").crop(crop).pick(range(first, 3))
        for preload in (False, True)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objects, "_CHUNK_VALUES", step)
        np.testing.assert_array_equal(xfme.from_mne(lazy), loaded.get_data())


@settings(max_examples=10)
@given(st.lists(st.integers(50, 1850), min_size=2, max_size=12, unique=True), st.integers(1, 9))
def test_epochs_hold_the_samples_of_mnes_epochs(samples, rows):
    raw = labs.raw(marks=[(sample / labs.FS, 0, "cue") for sample in samples]).crop(0.1)
    x = xfme.open_recording(raw, epoch=(-0.3, 0.7), memory=3200 * rows)
    epochs = mne.Epochs(raw, tmin=-0.3, tmax=0.69, baseline=None, verbose="error")
    np.testing.assert_array_equal(x.transpose("replicate", ...), epochs.get_data(verbose="error"))
    np.testing.assert_allclose(x.time, epochs.times)
