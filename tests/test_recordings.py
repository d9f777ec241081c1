"""What must hold on real recordings."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit

import xfme

NAMES = ["eeg_ssvep", "meg_shin", "pig_cvp"]


def squared_error(a, b):
    squares = (a - b) ** 2
    return squares.mean({"replicate", "frequency"} & set(squares.dims))


@pytest.mark.parametrize("name", NAMES)
def test_the_command_needs_no_option(name, data, recording, command, tmp_path):
    recording(name).to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    for number, source in enumerate([data / f"{name}.nc", tmp_path / "copy.zarr"]):
        code, _, errors = command("fit", source, tmp_path / f"{number}.zarr")
        assert (code, errors) == (0, "")
        fit = xfme.open_fit(tmp_path / f"{number}.zarr")
        assert not fit.status.any()
        assert_same_fit(fit, recording(name).fme.fit(), 1e-3)


def test_known_peaks_and_lines(recording):
    meg = recording("meg_shin").fme.fit().population.mean("subject")
    assert 9 <= meg.sel(frequency=slice(6, 16)).idxmax() <= 11
    eeg = recording("eeg_ssvep").sel(channel="POz").fme.fit().population
    for line in (20, 30, 60):
        near = eeg.sel(frequency=slice(line - 3, line + 3))
        assert abs(near.idxmax() - line) < 0.5
        assert near.max() - near.median() > 0.8


@pytest.mark.parametrize("name", NAMES)
def test_population_predicts_held_out_replicates(name, recording):
    x = recording(name)
    even, odd = x.isel(replicate=slice(0, None, 2)), x.isel(replicate=slice(1, None, 2))
    raw_even, raw_odd, raw = (part.fme.periodogram().mean("replicate") for part in (even, odd, x))
    ratio = squared_error(even.fme.fit().population, raw_odd) / squared_error(raw_even, raw_odd)
    assert ratio.max() <= 1.1
    assert ratio.mean() <= 0.85
    assert squared_error(x.fme.fit().population, raw).max() <= 0.2**2


@pytest.mark.parametrize("name", NAMES)
def test_predicted_forecasts_the_second_half(name, recording):
    x = recording(name)
    half = x.sizes["time"] // 2
    first, second = x.isel(time=slice(half)), x.isel(time=slice(half, None)).fme.periodogram()
    ours = squared_error(first.fme.fit().predicted, second)
    raw = squared_error(first.fme.periodogram().mean("replicate"), second)
    assert (ours - raw).max() <= 0.03
    if name == "pig_cvp":
        assert ours - np.pi**2 / 6 <= 0.9 * (raw - np.pi**2 / 6)


@pytest.mark.parametrize("name", NAMES)
def test_units_shift_the_result_and_nothing_else(name, recording):
    x = recording(name)
    fit, scaled = x.fme.fit(), (x * np.float32(1e-6)).fme.fit()
    xr.testing.assert_allclose(
        scaled.predicted - 2 * np.log(1e-6), fit.predicted, rtol=0, atol=1e-3
    )


@pytest.mark.filterwarnings("ignore:Remark")
def test_the_known_rise_over_a_session_is_found(recording):
    x = recording("eeg_cueing").sel(channel="AF7")
    study = x.fme.fit(formula="cr(minute, df=4)", fmax=40, predict=False).fme.pool("subject")
    assert study.fme.test("minute").p_value < 0.01
    rise = study.fme.course("minute", {"fast": (20, 40)}, reference=1.5, at={"minute": 3.5})
    assert 0 < rise.lower < 2 * 0.14 < rise.upper


def test_the_stimulus_is_found_where_it_is(recording):
    band = (
        recording("eeg_ssvep").sel(channel="POz").fme.fit(formula="C(stim_hz)").fme.band("stim_hz")
    )
    assert band.upper.sel(frequency=20) < 0 < band.lower.sel(frequency=30)


@pytest.mark.parametrize(("name", "draws"), [("eeg_ssvep", 60), ("meg_shin", 30), ("pig_cvp", 60)])
def test_made_up_conditions_are_seldom_rejected(name, draws, recording):
    spectra, rng = recording(name).fme.periodogram(), np.random.default_rng(0)
    by = "pig" if name == "pig_cvp" else "replicate"
    labels = rng.integers(2, size=(draws, int(spectra[by].max()) + 1))[:, spectra[by]]
    spectra = spectra.expand_dims(draw=draws).assign_coords(fake=(("draw", "replicate"), labels))
    fit = spectra.fme.fit(formula="fake", groups="pig" if by == "pig" else None, predict=False)
    assert (fit.fme.test("fake").p_value < 0.05).mean() <= 0.1


@pytest.mark.parametrize("design", ["groups", "pool"])
def test_a_few_animals_differ_by_chance_no_more_than_the_level_says(recording, design):
    """Each animal has harmonics of its own. They lie in fine coefficients, and only a few."""
    spectra = recording("pig_cvp").fme.periodogram(fmax=32)
    rows, rng = (
        np.argsort(spectra.pig.values, kind="stable").reshape(52, 6),
        np.random.default_rng(0),
    )
    drawn = np.array([rows[rng.permutation(52)[:6]] for _ in range(100)])
    shape = {"groups": (100, 1, 36), "pool": (100, 3, 12)}[design]
    index = xr.DataArray(drawn.reshape(shape), dims=("draw", "couple", "trial"))
    animal = np.arange(shape[-1]) // 6
    some = spectra.isel(replicate=index).assign_coords(
        animal=("trial", animal), treated=("trial", animal % 2)
    )
    groups = "animal" if design == "groups" else None
    fit = some.fme.fit(formula="treated", groups=groups, correlation="independent")
    fit = fit if groups else fit.fme.pool("couple")
    assert (fit.fme.test("treated").p_value < 0.05).mean() <= 0.1
