"""Curves and surfaces that were computed elsewhere."""

import mne
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from checks import assert_same_fit

import xfme
from xfme._questions.clusters import question_of

GRID = ("time", "frequency")
TIME = np.array([-0.4, -0.3, -0.1, 0, 0.05, 0.1, 0.15, 0.2, 0.4, 0.7])
FREQUENCY = np.geomspace(4, 40, 12)
BAND = {"alpha": (8, 14)}


@pytest.fixture(scope="module")
def surfaces():
    """Subjects' trials on an uneven grid, with a rise from 0.1 to 0.2 s and 8 to 14 Hz."""
    rng = np.random.default_rng(0)
    coords = {"time": ("time", TIME, {"units": "s"}), "frequency": FREQUENCY}
    values = rng.normal(size=(9, 16, 10, 12)) + rng.normal(size=(9, 16, 1, 12))
    x = xr.DataArray(values, coords, ("subject", "trial", *GRID))
    return x + 1.5 * (abs(x.time - 0.15) < 0.06) * (abs(x.frequency - 11) < 3)


def test_a_change_from_baseline_is_the_subjects_t_test(surfaces):
    study = surfaces.fme.fit(curve=GRID, correlation="independent").fme.pool("subject")
    ours = study.fme.band_power(BAND, baseline=(None, -0.1), during=(0.1, 0.2)).squeeze()
    own = surfaces.sel(frequency=slice(8, 14)).mean(["trial", "frequency"])
    change = own.sel(time=slice(0.1, 0.2)).mean("time") - own[:, :3].mean("time")
    expected = scipy.stats.ttest_1samp(change, 0)
    np.testing.assert_allclose([ours.lower, ours.upper], expected.confidence_interval())

    found = study.sel(time=slice(0, None)).fme.clusters(baseline=(None, -0.1))
    assert found.p_value[0] < 0.01
    assert (found.label.sel(time=slice(0.1, 0.2), frequency=slice(8, 14)) == 1).all()
    assert not (found.label.sel(time=0.7) == 1).any()


def test_surfaces_in_any_order_chunks_and_store(surfaces, command, tmp_path):
    x = surfaces[:2].rename("power")
    expected = x.fme.fit(curve=GRID)
    assert expected.population.dims == ("subject", *GRID)
    assert_same_fit(x.T.chunk(time=3, trial=5).fme.fit(curve=["frequency", "time"]), expected)
    x.to_netcdf(tmp_path / "x.nc")
    flags = ("--curve", "time,frequency")
    assert command("fit", tmp_path / "x.nc", tmp_path / "fit.zarr", *flags)[0] == 0
    stored = xfme.open_fit(tmp_path / "fit.zarr")
    assert_same_fit(stored.fme.band(baseline=(-1, 0)), expected.fme.band(baseline=(-1, 0)))


@pytest.mark.parametrize("shape", [(2, 12), (10, 3)])
def test_any_two_dimensions_of_any_size(surfaces, shape):
    x = surfaces[0, :, : shape[0], : shape[1]].rename(time="depth", frequency="angle")
    fit = x.drop_vars("depth").fme.fit(curve=("depth", "angle"), correlation="independent")
    np.testing.assert_allclose(fit.fme.band().estimate, x.mean("trial"), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "curve", "message"),
    [
        (lambda x: x, ("time", "time"), "one dimension or two"),
        (lambda x: x, ("subject", *GRID), "one dimension or two"),
        (lambda x: x, ("time", "scale"), "must be one of"),
        (lambda x: x.isel(time=[0, 2, 1]), GRID, "in order"),
        (lambda x: x.rename(time="term"), ("term", "frequency"), "needs the name 'term'"),
        (lambda x: x[0].reindex(time=np.arange(6000.0)), GRID, r"slice\(None, None, 2\)"),
    ],
)
def test_what_is_no_surface_is_refused(surfaces, change, curve, message):
    with pytest.raises(xfme.XfmeError, match=message):
        change(surfaces).fme.fit(curve=curve)


def test_sessions_on_other_grids_are_refused(surfaces):
    x = surfaces[0].to_dataset(name="power")
    tree = xr.DataTree.from_dict({"a": x, "b": x.assign_coords(time=TIME + 1)})
    with pytest.raises(xfme.XfmeError, match="'b' has another 'time'"):
        tree.fme.fit(curve=GRID)


def test_mnes_surfaces():
    values = np.random.default_rng(0).normal(size=(20, 2, 128))
    events = np.column_stack([200 * np.arange(20), np.zeros(20, int), [1, 2] * 10])
    info = mne.create_info(["Cz", "Oz"], 64.0, "eeg")
    epochs = mne.EpochsArray(values, info, events, -0.5, {"go": 1, "stop": 2}, verbose=False)
    options = {"freqs": [6, 8, 12, 20], "n_cycles": 3, "decim": 8, "verbose": False}
    tfr = epochs.drop([3], verbose=False).compute_tfr("morlet", **options)
    x = xfme.from_mne(tfr)
    np.testing.assert_array_equal(x.sel(channel="Oz", replicate=4).T, tfr.data[3, 1])
    fit = np.log(x).fme.fit(curve=GRID, formula="condition", correlation="independent")
    go, stop = (np.log(tfr[name].data).mean(axis=0).mT for name in ("go", "stop"))
    np.testing.assert_allclose(fit.fme.band("condition").estimate, stop - go, atol=1e-9)
    with pytest.raises(xfme.XfmeError, match=r"curve=\('time', 'frequency'\)"):
        x.fme.fit()
    with pytest.raises(xfme.XfmeError, match="output='power'"):
        xfme.from_mne(epochs.compute_tfr("morlet", output="complex", **options))


def test_subjects_curves_are_independent_and_each_a_block(surfaces, tmp_path):
    walk = surfaces.isel(time=0, drop=True).stack(participant=["subject", "trial"])[:, :70]
    walk = walk.cumsum("participant").drop_vars(["participant", "subject", "trial"])
    options = {"curve": "frequency", "replicate": "participant"}
    fit = walk.fme.fit(**options)
    assert (fit.attrs["correlation"], len(fit.cell_leverage)) == ("independent", 70)
    assert_same_fit(walk.chunk(participant=9).fme.fit(**options, memory=16000), fit)
    assert_same_fit(xfme.fit_store(walk, tmp_path / "fit.zarr", progress=False, **options), fit)
    assert walk.fme.fit(**options, correlation="serial").serial_share > 0.5


def differences(n, seed=0):
    """Subjects' curves, which vary most at a peak, as they would not in any order of time."""
    rng = np.random.default_rng(seed)
    frequency = np.arange(1, 81) / 2
    peak = np.exp(-((frequency - 10) ** 2) / 4)
    values = rng.normal(size=(4, n, 80)) + rng.normal(1, 4, (4, n, 1)) * peak
    return xr.DataArray(values, {"frequency": frequency}, ("channel", "subject", "frequency"))


@pytest.mark.parametrize(
    ("n", "dim", "options"),
    [(5, "subject", {}), (70, "subject", {}), (20, "trial", {"correlation": "independent"})],
)
def test_a_band_of_given_curves_has_scipys_one_sample_test(n, dim, options):
    x = differences(n).rename(subject=dim)
    x[1, 2] = np.nan
    fit = x.fme.fit(curve="frequency", replicate=dim, **options)
    ours = fit.fme.band_power(BAND, against=0.2).squeeze()
    means = x.sel(frequency=slice(8, 14)).mean("frequency")
    expected = scipy.stats.ttest_1samp(means, 0.2, axis=1, nan_policy="omit")
    np.testing.assert_allclose([ours.lower, ours.upper], expected.confidence_interval())
    np.testing.assert_allclose(ours.p_value, expected.pvalue)


def test_two_groups_of_given_curves_have_welchs_test():
    x = differences(40)[0].assign_coords(group=("subject", ["a"] * 14 + ["b"] * 26))
    fit = x.fme.fit(curve="frequency", replicate="subject", formula="group")
    means = x.sel(frequency=slice(8, 14)).mean("frequency")
    expected = scipy.stats.ttest_ind(means[14:], means[:14], equal_var=False)
    np.testing.assert_allclose(fit.fme.band_power(BAND, "group").p_value, expected.pvalue)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_against_a_number_is_against_zero_once_that_is_taken_off(surfaces, is_pooled):
    def answers(x, number):
        fit = x.fme.fit(curve="frequency")
        fit = fit.fme.pool("subject") if is_pooled else fit.isel(subject=0)
        found = fit.fme.clusters(against=number)
        table = fit.fme.band_power(BAND, against=number, adjust="resample")
        limits = ["estimate", "lower", "upper"]
        table = table.assign(table[limits] - number)
        return fit.fme.test(against=number).compute(), found[["label", "p_value"]], table.compute()

    x = surfaces.sel(time=0.1, drop=True)
    ours = answers((x + 30).chunk(), 30)
    for result, expected in zip(ours, answers(x, 0), strict=True):
        xr.testing.assert_allclose(result, expected)
    assert ours[0].p_value < 0.01


def test_against_from_the_command_line(command, tmp_path):
    differences(12).fme.fit(curve="frequency", replicate="subject").to_netcdf(tmp_path / "fit.nc")
    _, said, _ = command("test", tmp_path / "fit.nc", "--against", "-5")
    assert "difference from -5: p < 0.05 in 4 of 4" in said


def test_what_cannot_be_tested_against_a_number_is_refused(x):
    fit = x.fme.fit(formula="condition", window=0.032)
    for ask in (
        lambda: fit.fme.test("condition", against=0),
        lambda: fit.fme.clusters(baseline=(0, 0.03), against=0),
        lambda: fit.fme.test(against=np.nan),
        lambda: x.fme.fit(pairs="all").fme.test(against=0),
    ):
        with pytest.raises(xfme.XfmeError, match="against"):
            ask()
    with pytest.raises(xfme.XfmeError, match="during="):
        fit.fme.band_power({"low": (30, 200)}, against=0)


@pytest.fixture(scope="module")
def spectra():
    values = np.random.default_rng(0).normal(size=(3, 24, 64))
    x = xr.DataArray(values, dims=("subject", "trial", "time"), attrs={"units": "g"})
    return x.fme.periodogram(fs=64)


@pytest.mark.parametrize("kind", ["absolute", "relative"])
def test_an_integral_follows_the_base_of_the_logs(spectra, kind):
    def power(factor, units):
        fit = (factor * spectra[0]).assign_attrs(units=units).fme.fit(curve="frequency")
        return fit.fme.band_power(BAND, kind=kind)[["estimate", "upper"]].to_dataarray() / factor

    expected = power(1, "")
    bases = {"dB re 1 g^2/Hz": 10**0.1, "log10(g^2/Hz)": 10, "log2 power": 2, "ln(g^2/Hz)": np.e}
    for units, base in bases.items():
        np.testing.assert_allclose(power(1 / np.log(base), units), expected, 1e-6)
    with pytest.warns(UserWarning, match="natural logs of power, but their unit is 'g"):
        np.testing.assert_allclose(power(1, "g^2/Hz"), expected)


@pytest.mark.parametrize("change", [lambda p: p / np.log(10), lambda p: 4.34 * p, np.exp])
def test_rescaled_spectra_get_a_remark(spectra, change):
    fit = change(spectra).assign_attrs(spectra.attrs).fme.fit()
    for each in (fit, fit.fme.pool("subject")):
        assert all("rescaled" in text for text in each.fme.band_power(BAND).remark.values.flat)
    assert "theory" not in fit.fme.summary()["checks"].iloc[0]


def test_shifted_spectra_get_no_remark_and_no_invented_unit(spectra):
    shifted = spectra + 3
    shifted.attrs = {name: value for name, value in spectra.attrs.items() if name != "units"}
    fit = shifted.fme.fit()
    assert fit.population.units == "log(unknown/Hz)"
    assert not any(fit.fme.band_power(BAND).remark.values)
    with pytest.raises(xfme.XfmeError, match="natural logs only"):
        spectra.assign_attrs(units="log10(g^2/Hz)").fme.fit()


def test_the_coefficients_of_surfaces_are_fitted(x, surfaces):
    windows = x[0].astype(float).fme.spectrogram(window=0.032)
    expected = windows.fme.fit(wavelet="db2")
    for dim in GRID:
        assert_same_fit(windows.fme.dwt(dim=dim, wavelet="db2").fme.fit(), expected)
    assert_same_fit(surfaces[0].fme.dwt().fme.fit(curve=GRID), surfaces[0].fme.fit(curve=GRID))


def test_refusals_of_surfaces_name_their_cause(surfaces):
    x = surfaces[0]
    fits = [own.fme.fit(curve=GRID) for own in (x, x.assign_coords(time=2 * TIME))]
    with pytest.raises(xfme.XfmeError, match="different grids along 'time'"):
        xfme.pool(fits, "session")
    with pytest.raises(xfme.XfmeError, match=r"not timedelta64.*the days"):
        x.assign_coords(time=np.arange(10).astype("timedelta64[s]")).fme.fit(curve=GRID)


def test_a_baseline_may_be_given_in_times(surfaces):
    fit = surfaces[0].fme.fit(curve=GRID)
    expected = fit.fme.band_power(BAND, baseline=(-0.3, 0), during=(0.1, 0.2))
    before = (np.timedelta64(-300, "ms"), "0D")
    ours = fit.fme.band_power(BAND, baseline=before, during=("100ms", "0.2 s"))
    xr.testing.assert_identical(ours, expected)
    ours = fit.fme.clusters(baseline=before, n_resamples=99)
    term, options = question_of(ours)
    assert fit.fme.band(term, **options).equals(fit.fme.band(baseline=("-0.3s", 0)))
    with pytest.raises(xfme.XfmeError, match="no unit of time"):
        fit.assign_coords(time=TIME).fme.band(baseline=before)
