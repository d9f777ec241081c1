"""Flaws of the input that a fit names, and fits that were joined or averaged wrongly."""

import dask.array as da
import mne
import numpy as np
import pytest
import xarray as xr
import zarr
from checks import assert_same_fit, assert_saves_everywhere

import xfme


def checks(fit):
    return fit.fme.summary().checks.tolist()


@pytest.mark.parametrize("route", ["memory", "lazy", "blocks", "staged"])
def test_padded_trials_are_counted_in_their_unit(x, route, tmp_path):
    x[0, 1::2, 100:], x[1, 3, :20], x[2, 5] = 0, 7.5, 0
    if route in ("memory", "lazy"):
        fit = (x.chunk(replicate=5) if route == "lazy" else x).fme.fit(memory="100kB")
    else:
        source = x.chunk(channel=1) if route == "blocks" else x.chunk(replicate=4)
        fit = xfme.fit_store(source, tmp_path / "fit.zarr", memory="100kB", progress=False)
    first, second, third = checks(fit)
    assert "12 padded replicates" in first
    assert "1 padded replicate " in second
    assert "padded" not in third + checks(fit.isel(replicate=slice(0, None, 2)))[0]


def test_overlapping_epochs_are_named_until_they_are_thinned():
    values = np.random.default_rng(0).normal(size=(1, 4000))
    raw = mne.io.RawArray(values, mne.create_info(1, 100.0, "eeg"), verbose=False)
    epochs = mne.make_fixed_length_epochs(raw, 2, overlap=1, preload=True, verbose=False)
    x = xfme.from_mne(epochs.apply_baseline((0, 1), verbose=False))
    assert "39 replicates overlap" in checks(x.fme.fit())[0]
    assert "overlap" not in checks(x[:, ::2].fme.fit())[0] + checks(x[..., :100].fme.fit())[0]
    invented = np.c_[10 * np.arange(20), np.zeros(20, int), np.ones(20, int)]
    apart = mne.EpochsArray(values.reshape(20, 1, 200), raw.info, invented, verbose=False)
    assert "overlap" not in checks(xfme.from_mne(apart).fme.fit())[0]


def test_overlapping_windows_of_an_array_are_named(tmp_path):
    series = np.random.default_rng(0).normal(size=1000)
    x = xr.DataArray(
        np.lib.stride_tricks.sliding_window_view(series, 64)[::48], dims=("trial", "t")
    )
    x.to_netcdf(tmp_path / "x.nc")
    for read in (x.fme.fit, lambda: xfme.open_recording(tmp_path / "x.nc").close()):
        with pytest.warns(UserWarning, match="overlap by 16 of their 64"):
            read()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "average",
    [
        lambda fit: fit.mean("channel"),
        lambda fit: fit.where(fit.channel > 0).mean("channel"),
        lambda fit: fit.compute().where(fit.channel >= 0).median("channel"),
        lambda fit: fit.where(fit.channel > 0).coarsen(channel=3).mean(),
        lambda fit: fit.where(fit.channel > 0).mean("channel").isel(frequency=slice(5, 30)),
    ],
)
def test_averaged_fits_are_refused(x, average, lazy):
    noise = x.copy(data=np.random.default_rng(0).normal(size=x.shape))
    fit = noise.fme.fit(formula="condition", correlation="independent")
    with pytest.raises(xfme.XfmeError, match="pool"):
        average(fit.chunk() if lazy else fit).fme.test("condition").compute()


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"correlation": "factor"}])
def test_masked_fits_still_answer(x, options):
    fit = x.astype("float32").fme.fit(**options).isel(frequency=slice(3, None, 2))
    for masked in (fit.where(fit.channel > 0), fit.chunk().where(fit.channel > 0)):
        assert_same_fit(masked.fme.band().isel(channel=2), fit.fme.band().isel(channel=2), 1e-5)
    pooled = x.expand_dims(run=1).rename(channel="site").fme.fit().fme.pool("site")
    assert_same_fit(pooled.where(pooled.status == 0).fme.band(), pooled.fme.band())


def test_fits_in_unlike_units_are_not_joined(x):
    volts, microvolts = x.assign_attrs(units="V"), x.assign_attrs(units="uV")
    mixed = [x.assign_coords(channel_units=("channel", ["V", "T", last])) for last in "VT"]
    for parts in ((volts, microvolts), mixed):
        joined = xr.concat([part.fme.fit() for part in parts], "session")
        with pytest.raises(xfme.XfmeError, match="units"):
            joined.fme.pool("session")
    with pytest.raises(xfme.XfmeError, match="channel 2 has the units 'T', 'V'"):
        xr.DataTree.from_dict({"a": mixed[0].to_dataset(), "b": mixed[1].to_dataset()}).fme.fit()


def test_tiny_chunks_get_advice(nothing_computed):
    x = xr.DataArray(da.zeros((64, 400, 64), chunks=(1, 1, -1)), dims=("channel", "trial", "time"))
    with nothing_computed(), pytest.warns(UserWarning, match="25600 chunks.*chunks="):
        x.fme.fit()


def test_dimensions_of_any_name_are_stored(x, tmp_path):
    fit = x.rename(channel="%site", replicate="go/no go").fme.fit(replicate="go/no go")
    assert fit.valid.dims == ("_site", "go_no go")
    assert_saves_everywhere(fit, tmp_path)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_zeros_in_zarr_2_stay_data(x, dtype, tmp_path):
    counts = x.round().astype(dtype)
    group = zarr.open_group(tmp_path / "x.zarr", mode="w", zarr_format=2)
    for name, values in (("signal", counts), ("time", x.time), ("channel", x.channel)):
        stored = group.create_array(name, data=values.values, fill_value=0)
        stored.attrs["_ARRAY_DIMENSIONS"] = list(values.dims)
    opened = xfme.open_recording(tmp_path / "x.zarr")
    xr.testing.assert_equal(opened, counts.drop_vars(["replicate", "condition"]))
    masked = xr.open_zarr(tmp_path / "x.zarr", consolidated=False).signal.drop_vars("time")
    if dtype == "int16":
        assert masked.fme.fit().valid.all()
    else:
        with pytest.warns(UserWarning, match="every zero.*open_recording"):
            masked.fme.fit()


@pytest.mark.parametrize("target", ["fit.zarr", "fit.nc"])
def test_free_text_units_stay_text(x, target, tmp_path):
    units = "seconds since session start"
    x = x.assign_coords(onset=("replicate", np.arange(24.0), {"units": units}))
    x.assign_coords(day=np.datetime64("2024-03-01", "ns")).to_netcdf(tmp_path / "x.nc")
    with xfme.fit_store(tmp_path / "x.nc", tmp_path / target, progress=False) as fit:
        assert (fit.onset.units, fit.onset[3], fit.day.dt.month) == (units, 3, 3)
