"""Time as other fields have it: dates, calendars, and other units than seconds."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from checks import assert_same_fit

import xfme

M2 = 24 / 12.42  # the lunar tide, in cycles per day


def tide(days=120, calendar="standard"):
    time = xr.date_range("2021-01-01", periods=24 * days, freq="h", calendar=calendar)
    noise = np.random.default_rng(0).normal(0, 0.1, len(time))
    values = np.sin(2 * np.pi * M2 * np.arange(len(time)) / 24) + noise
    return xr.DataArray(values, {"time": time}, "time", "level", {"units": "m"})


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize(
    "duration",
    ["10D", "240 hours", "9D 24h", datetime.timedelta(10), np.timedelta64(240, "h"), 864000],
    ids=str,
)
def test_a_duration_in_any_form(calendar, duration):
    x = tide(25, calendar)
    xr.testing.assert_identical(x.fme.segment(duration=duration), x.fme.segment(samples=240))


@pytest.mark.parametrize(("calendar", "days"), [("standard", 365), ("360_day", 360)])
def test_a_year_is_that_of_the_calendar(calendar, days):
    time = xr.date_range("2001", periods=800, freq="D", calendar=calendar)
    x = xr.DataArray(np.cos(2 * np.pi * np.arange(800) / days), {"time": time})
    for year in ("1 year", "YS", "12 months", np.timedelta64(1, "Y")):
        assert x.fme.segment(duration=year).sizes["time"] == days
    spectra = x.fme.segment(duration="2 years").fme.periodogram(frequency_units="1/year")
    assert float(spectra[0].idxmax()) == pytest.approx(1, abs=1e-3)


def test_months_are_even_steps():
    x = xr.DataArray(np.arange(60.0), {"time": pd.date_range("2001", periods=60, freq="MS")})
    assert x.fme.segment(duration="2 years").shape == (2, 24)
    assert x.fme.periodogram(frequency_units="1/month").fs == 1


@pytest.mark.parametrize("duration", ["soon", "3M", "", "-2D", "0h", np.timedelta64("NaT", "s")])
def test_what_is_no_duration_is_refused(duration):
    with pytest.raises(xfme.XfmeError, match="duration"):
        tide(5).fme.segment(duration=duration)


@pytest.mark.parametrize(
    ("unit", "fs"), [("1/day", 24), ("cycles per hour", 1), ("mHz", 1 / 3.6), ("rpm", 1 / 60)]
)
def test_frequencies_and_densities_are_in_the_unit_asked_for(unit, fs):
    x = tide(10)
    frequency, density = scipy.signal.periodogram(x.values, fs, "hann")
    for given in ({}, {"fs": fs}):
        ours = x.fme.periodogram(frequency_units=unit, fmax=fs / 4, log=False, **given)
        np.testing.assert_allclose(ours.frequency, frequency[1:61])
        np.testing.assert_allclose(ours, density[1:61])
    assert ours.frequency.units == unit
    assert unit in ours.units


def test_windows_are_in_the_inverse_unit():
    x = tide(20)
    ours = x.fme.spectrogram(window="4D", step=pd.Timedelta("48h"), frequency_units="1/day")
    xr.testing.assert_identical(ours, x.fme.spectrogram(window=4, step=2, frequency_units="1/day"))
    assert (ours.time.units, ours.time.values[:2].tolist()) == ("day", [2, 4])


def test_a_rate_may_be_in_any_unit_but_a_clock_is_not_guessed():
    x = tide(5).drop_vars("time")
    assert x.fme.periodogram(fs=60, frequency_units="1/turn").frequency.max() == 29.5
    for series, unit in ((x, "1/day"), (tide(5), "1/turn"), (tide(5), "day"), (tide(5), 3)):
        with pytest.raises(xfme.XfmeError, match="frequency_units"):
            series.fme.periodogram(frequency_units=unit)


def test_messages_use_the_unit():
    x = tide(5)
    for options in ({"bandwidth": 0.01}, {"fmin": 20}):
        with pytest.raises(xfme.XfmeError, match=r"\d 1/day"):
            x.fme.periodogram(frequency_units="1/day", **options)
    with pytest.raises(xfme.XfmeError, match="'9D' is too long for series of 5 day"):
        x.fme.spectrogram(window="9D", frequency_units="1/day")
    with pytest.warns(UserWarning, match="says 24 1/day"):
        x.fme.periodogram(fs=12, frequency_units="1/day")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_missing_dates_are_refused_with_the_call_that_fills_them(calendar):
    with pytest.raises(xfme.XfmeError, match=r"x\.resample\(time='h'\)\.asfreq"):
        tide(5, calendar).drop_isel(time=[30, 31]).fme.segment(duration="1D")


@pytest.fixture
def gappy():
    x = tide(360).copy()
    x[[100, 101, 2000, 2001, 2002, 5000, 7777]] = np.nan
    return x


STEPS = {
    "fit": xfme.fit,
    "periodogram": xfme.periodogram,
    "spectrogram": lambda x: x.fme.spectrogram(window="10D"),
    "pairs": lambda x: xr.concat([x, x**2], "channel").fme.fit(pairs="all", fmax=1e-5),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=list(STEPS))
def test_a_few_nans_that_cost_many_replicates_are_heard_of(gappy, step):
    months = gappy.fme.segment(duration="30D")
    advice = r"replicates.*x\.interpolate_na\('time'\)"
    with pytest.warns(UserWarning, match=rf"(7|14) missing values cost (4 of 12|8 of 24) {advice}"):
        step(months)
    lazy = step(months.chunk(time=100))
    with pytest.warns(UserWarning, match=advice):
        lazy.compute()


def test_a_store_warns_of_gaps_too(gappy, tmp_path):
    with pytest.warns(UserWarning, match="interpolate_na"):
        xfme.fit_store(gappy, tmp_path / "fit.zarr", segment="30D", fmax=3e-5, progress=False)


def test_long_gaps_and_padding_draw_no_advice_to_interpolate():
    months = tide(360).fme.segment(duration="30D").copy()
    months[:3, 200:500] = np.nan
    months[9:] = np.nan
    assert months.fme.fit(fmax=3e-5).n_replicates == 6


def test_a_year_with_gaps_reaches_a_figure_in_four_calls(gappy):
    fit = gappy.interpolate_na("time").fme.segment(duration="30D").fme.fit(frequency_units="1/day")
    ax = fit.fme.plot.spectrum()
    assert (ax.get_xlabel(), fit.n_replicates) == ("Frequency (1/day)", 12)
    assert "m²/(1/day)" in ax.get_ylabel().replace("\n", " ")
    assert float(fit.population.idxmax()) == pytest.approx(M2, abs=1 / 30)
    plt.close(ax.figure)


def test_a_store_and_the_command_take_these_units(command, tmp_path):
    x = tide(60, "noleap")
    x.to_netcdf(tmp_path / "tide.nc")
    options = {"frequency_units": "1/day", "fmax": 6, "window": "4D"}
    expected = x.fme.segment(duration="10D").fme.fit(**options)
    flags = ["--segment", "10D", "--frequency-units", "1/day", "--fmax", "6", "--window", "4D"]
    assert command("fit", tmp_path / "tide.nc", tmp_path / "a.zarr", *flags)[0] == 0
    assert_same_fit(xfme.open_fit(tmp_path / "a.zarr"), expected)
    bare = x.drop_vars("time")
    stored = xfme.fit_store(bare, tmp_path / "b.nc", segment=864000, fs=24, **options)
    with stored:
        assert_same_fit(stored, expected)


def summers(calendar):
    """Days in three bouts, a year apart, with the number of each since the first."""
    day = np.concatenate([365 * year + np.arange(16) for year in range(3)])
    dates = xr.date_range("2021-06-01", periods=800, freq="D", calendar=calendar)[day]
    x = xfme.simulate(n_replicates=48, n_samples=64, correlation="serial").signal
    return x.assign_coords(day=("replicate", day), date=("replicate", dates.values))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_replicates_a_year_apart_are_no_neighbours(calendar):
    x = summers(calendar)
    fit = x.fme.fit(position="date", correlation="serial")
    assert_same_fit(fit, x.rename(day="replicate_position").fme.fit(correlation="serial"))
    matrix = fit.fme.correlation().values
    assert matrix[14, 15] > 0.3
    assert matrix[15, 16] < 0.01
    for same in (x.day * 0.1 + 2021, -x.day, x.day.astype("timedelta64[s]")):
        other = x.assign_coords(date=same).chunk().fme.fit(position="date", correlation="serial")
        assert_same_fit(other, fit, names=["serial_position"])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_each_session_has_its_own_dates(calendar):
    x = summers(calendar).rename("signal")
    sessions = {"a": x, "b": x[:40:2]}
    tree = xr.DataTree.from_dict({name: own.to_dataset() for name, own in sessions.items()})
    fit = tree.fme.fit(position="date")
    for name, own in sessions.items():
        alone = own.fme.fit(position="date")
        assert_same_fit(fit.sel(session=name), alone, names=["population", "serial_decay"])


@pytest.mark.parametrize(
    ("labels", "message"),
    [(np.arange(48) % 7, "sortby"), (np.ones(48), "not differ"), (["a", "b"] * 24, "dates or")],
)
def test_what_gives_no_position_is_refused(labels, message):
    with pytest.raises(xfme.XfmeError, match=message):
        summers("standard").assign_coords(at=("replicate", labels)).fme.fit(position="at")


def test_answers_and_remarks_know_the_unit(x):
    onsets = ("replicate", 0.1 * np.arange(24))
    x = x[0].assign_coords(channel_rate=500.0, replicate_onset=onsets)
    fit = x.fme.fit(frequency_units="kHz")
    power = fit.fme.band_power({"high": (0.3, 0.4)}, kind="absolute")
    plain = x.fme.fit().fme.band_power({"high": (300, 400)}, kind="absolute")
    np.testing.assert_allclose(power.estimate, plain.estimate)
    assert (power.estimate.units, power.remark.item()) == ("log(1)", plain.remark.item())
    assert "Nyquist" in plain.remark.item()
    assert "overlap" in plain.remark.item()


def test_segments_take_a_rate_in_another_unit():
    dated = tide(90)
    x = dated.drop_vars("time")
    ours = x.fme.segment(duration=30, fs=24, frequency_units="1/day")
    spectra = ours.fme.periodogram(frequency_units="1/day")
    expected = dated.fme.segment(duration="30D").fme.periodogram(frequency_units="1/day")
    xr.testing.assert_allclose(spectra, expected.drop_vars("start"))
    in_hertz = x.fme.segment(duration=30, fs=24)
    with pytest.warns(UserWarning, match=r"30 s at 24 Hz.*2880 1/day"):
        in_hertz.fme.periodogram(frequency_units="1/day")
    assert in_hertz.fme.periodogram(frequency_units="rpm").frequency[0] == 2
    with pytest.raises(xfme.XfmeError, match=r"read as 30 s.*3600 s apart"):
        dated.fme.segment(duration=30)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_rate_beside_dates_with_a_gap(calendar):
    hourly = tide(90, calendar).drop_isel(time=range(240, 264))
    daily = hourly[::24]
    for duration in (30, "30D"):
        frequency = daily.fme.segment(duration=duration, fs=1).fme.periodogram().frequency
        assert (frequency[0].item(), frequency.units) == (pytest.approx(1 / 30), "1/day")
    assert daily.fme.periodogram(fs=1 / 86400).frequency.units == "Hz"
    assert hourly.fme.periodogram(fs=24, frequency_units="1/day").fs == 24
    with pytest.warns(UserWarning, match="fs=24 is read in Hz"):
        hourly.fme.periodogram(fs=24)


def test_a_missing_date_makes_no_gap():
    x = summers("standard")
    holed = x.assign_coords(date=x.date.where(~x.day.isin([0, 3, 4])))
    with pytest.warns(UserWarning, match="missing for 3 replicates"):
        fit = holed.fme.fit(position="date")
    assert_same_fit(fit, x.fme.fit(position="date"), names=["serial_position"])
