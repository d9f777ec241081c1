"""The default method against a known truth."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere

import xfme


def error(estimate, truth):
    return float(((estimate - truth) ** 2).mean())


@pytest.mark.parametrize("random_variance", [None, 0])
def test_independent_replicates(random_variance):
    truth = xfme.simulate(batch={"run": 100}, random_variance=random_variance)
    fit, raw = truth.fme.fit(predict=False), truth.fme.periodogram().mean("replicate")
    assert error(fit.population, truth.population) <= 0.7 * error(raw, truth.population)
    assert (fit.fme.summary().structure == "independent").mean() >= 0.9


def test_a_rugged_spectrum_is_not_smoothed_away():
    """Detail as large as the raw mean's error, at every scale, is the worst case for thresholds."""
    detail = np.random.default_rng(0).normal(0, 0.2, 256)
    options = {"n_samples": 512, "random_variance": 0, "batch": {"run": 20}}
    spectra = xfme.simulate(**options, mean=0).fme.periodogram()
    spectra = spectra.copy(data=spectra.values + detail[1:])
    truth = detail[1:]
    assert error(spectra.fme.fit().population, truth) < error(spectra.mean("replicate"), truth)


def test_serial_replicates():
    truth = xfme.simulate(n_replicates=256, n_samples=256, correlation="serial", batch={"run": 10})
    fit = truth.fme.fit()
    assert set(fit.fme.summary().structure) == {"serial"}
    assert float(fit.serial_share.mean()) == pytest.approx(0.8, abs=0.04)
    assert float(fit.serial_decay.mean()) == pytest.approx(0.9, abs=0.02)
    assert float((fit.random_sd**2).mean()) == pytest.approx(1, abs=0.15)
    assert float(fit.effective_replicates.mean()) == pytest.approx(
        256**2 / truth.correlation.sum(), rel=0.25
    )
    independent = truth.fme.fit(correlation="independent")
    assert error(fit.predicted, truth.log_spectrum) < error(
        independent.predicted, truth.log_spectrum
    )


def test_a_step_does_not_pull_the_population_to_the_ends():
    spectra = xfme.simulate(n_replicates=100, n_samples=256, random_variance=0).fme.periodogram()
    spectra[:10] += 3
    fit = spectra.fme.fit()
    assert fit.serial_decay > 0.95
    assert (
        abs((fit.population - spectra.mean("replicate")).mean()) <= np.sqrt(1.645 / 100) / 4 + 1e-3
    )


def test_series_spectra_and_coefficients_agree(x):
    fit = x.fme.fit()
    xr.testing.assert_allclose(x.fme.periodogram().fme.fit(), fit)
    xr.testing.assert_allclose(x.fme.dwt().fme.fit(), fit)
    options = {"taper": ("dpss", 2.5), "n_tapers": 4}
    selected = x.fme.periodogram(**options).sel(frequency=slice(30, 300))
    xr.testing.assert_allclose(selected.fme.fit(), x.fme.fit(fmin=30, fmax=300, **options))
    xr.testing.assert_allclose(selected.fme.fit(fmax=200), x.fme.fit(fmin=30, fmax=200, **options))


def test_every_other_bin_has_nearly_white_noise(x):
    fit = x.fme.periodogram().isel(frequency=slice(None, None, 2)).fme.fit()
    np.testing.assert_allclose(fit.noise_variance, np.pi**2 / 6, rtol=0.04)


def test_foreign_spectra_need_curve(x):
    for spectra in (x.fme.periodogram().drop_attrs(), x.fme.periodogram(log=False)):
        with pytest.raises(xfme.XfmeError, match="curve='frequency'"):
            spectra.fme.fit()
    with pytest.raises(xfme.XfmeError, match="'taper' cannot apply"):
        x.fme.periodogram().fme.fit(taper="boxcar")


@pytest.mark.parametrize("size", [1, 1e-12])
def test_curves_get_their_noise_estimated(size):
    rng, depth = np.random.default_rng(0), np.linspace(0, 1, 300)
    true = size * (np.sin(9 * depth) + rng.normal(size=(40, 1)) * depth)
    curves = xr.DataArray(
        true + size * 0.3 * rng.normal(size=true.shape), {"depth": depth}, ("trial", "depth")
    )
    fit = curves.fme.fit(curve="depth")
    assert fit.predicted.dims == ("trial", "depth")
    np.testing.assert_allclose(fit.noise_variance, (0.3 * size) ** 2, rtol=0.12)
    assert error(fit.predicted, true) < 0.1 * error(curves, true)
    assert fit.fme.band().lower.dims == ("depth",)


@pytest.mark.parametrize(("scenario", "bound"), [("block", 0.6), ("contour", 0.85)])
def test_factors_beat_the_papers_method(scenario, bound):
    truth = xfme.simulate(scenario, batch={"run": 20})
    ours = truth.fme.fit(taper="boxcar", correlation="factor", predict=False)
    theirs = truth.fme.fit(method="paper", predict=False)
    assert error(ours.population, truth.population) <= bound * error(
        theirs.population, truth.population
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correlation": "factor", "rank": 2},
        {"correlation": "unstructured"},
        {"method": "paper"},
        {"correlation": 0.5 ** np.abs(np.subtract.outer(range(24), range(24)))},
        {"groups": "condition"},
    ],
)
def test_correlation_survives_saving_and_selection(x, options, tmp_path):
    x[0, 5] = np.nan
    fit = x.fme.fit(**options)
    matrix = fit.fme.correlation()
    assert matrix.dims == ("channel", "replicate", "replicate_other")
    assert matrix[0, 5].isnull().all()
    np.testing.assert_allclose(np.diag(matrix[1]), 1)
    assert np.linalg.eigvalsh(matrix[1]).min() > -1e-9
    some = [9, 2, 3]
    for copy in assert_saves_everywhere(fit, tmp_path):
        part = copy.sel(channel=1, replicate=some).fme.correlation()
        xr.testing.assert_allclose(
            part.reset_coords(drop=True),
            matrix.sel(channel=1, replicate=some, replicate_other=some).reset_coords(drop=True),
        )


def test_a_dropped_trial_keeps_its_gap(x):
    gaps = x.where(~x.replicate.isin([4, 5, 11])).fme.fit(correlation="serial")
    dropped = x.assign_coords(replicate_position=x.replicate).drop_sel(replicate=[4, 5, 11])
    names = ["population", "predicted", "serial_decay"]
    assert_same_fit(
        gaps.drop_sel(replicate=[4, 5, 11]), dropped.fme.fit(correlation="serial"), names=names
    )


def test_without_predictions(x):
    xr.testing.assert_identical(x.fme.fit(predict=False), x.fme.fit().drop_vars("predicted"))


def test_many_random_effects_are_all_predicted():
    truth = xfme.simulate(n_replicates=40, n_samples=512, random_variance=4.0)
    fit = truth.fme.fit(taper="boxcar")
    assert (fit.random_variance > 0).sum() > 200
    raw = truth.fme.periodogram(taper="boxcar")
    assert error(fit.predicted, truth.log_spectrum) < 0.85 * error(raw, truth.log_spectrum)


def test_a_numerical_failure_stops_no_other_unit(x, monkeypatch):
    from xfme._model.kernels import sequence

    learn, x[1, 5] = sequence.learn, np.nan

    def failing(parts, sample, *arguments):
        if not sample.design.valid.all():
            raise np.linalg.LinAlgError
        return learn(parts, sample, *arguments)

    monkeypatch.setattr(sequence, "learn", failing)
    fit = x.fme.fit()
    assert list(fit.fme.summary().status) == ["ok", "numerical_failure", "ok"]
    assert fit.predicted[1].isnull().all()


def test_drift_is_told_from_groups_of_neighbours():
    run = np.arange(240) // 6
    grouped = 0.6 * np.equal.outer(run, run) + 0.4 * np.eye(240)
    for correlation, structure in (("serial", "grouped_serial"), (grouped, "grouped")):
        x = xfme.simulate(
            n_replicates=240, n_samples=128, correlation=correlation, batch={"a": 10}
        ).signal
        fit = x.assign_coords(run=("replicate", run)).fme.fit(groups="run")
        assert (fit.fme.summary().structure == structure).mean() >= 0.9


@pytest.mark.parametrize("options", [{}, {"groups": "run"}, {"outliers": "exclude"}])
def test_a_unit_is_fitted_as_if_it_were_alone(options):
    x = xfme.simulate(
        n_replicates=48, n_samples=128, correlation="serial", effect=1, batch={"channel": 12}
    ).signal
    rng = np.random.default_rng(0)
    x.values[rng.random(x.shape[:2]) < np.linspace(0, 0.5, 12)[:, None]] = np.nan
    x[4], x[7] = 0, rng.normal(size=x.shape[1:])
    blocked = np.arange(48) // np.resize([1, 6, 12], 12)[:, None] % 2
    x = x.assign_coords(condition=(x.dims[:2], blocked), run=x.replicate // 8)
    fit = x.fme.fit(formula="condition", **options)
    for channel in range(12):
        alone, among = x[channel].fme.fit(formula="condition", **options), fit.isel(channel=channel)
        assert_same_fit(among, alone)
        assert_same_fit(
            fit.fme.test("condition").isel(channel=channel), alone.fme.test("condition")
        )


def with_varying_peak(sizes: dict[str, int], varies: tuple[str, ...], n_samples: int = 512):
    """Return white noise at 200 Hz whose log-power at 75 Hz has an SD of 2 along `varies`."""
    rng = np.random.default_rng(0)
    peak = np.exp(-0.5 * ((np.fft.rfftfreq(n_samples, 1 / 200) - 75) / 8) ** 2)
    height = rng.normal(size=[size if dim in varies else 1 for dim, size in sizes.items()] + [1])
    noise = np.fft.rfft(rng.normal(size=(*sizes.values(), n_samples)))
    signal = np.fft.irfft(noise * np.exp(height / height.std() * peak))
    return xr.DataArray(signal, dims=[*sizes, "time"], coords={"time": np.arange(n_samples) / 200})


@pytest.mark.parametrize("kind", ["recording", "spectrogram", "study"])
def test_replicates_differ_only_where_they_do(kind):
    if kind == "study":
        x = with_varying_peak({"subject": 20, "replicate": 20}, ("subject",))
        fit = x.fme.fit().fme.pool("subject")
    else:
        x = with_varying_peak({"replicate": 200}, ("replicate",), 1024)
        fit = x.fme.fit(**({"window": 0.64} if kind == "spectrogram" else {}))
    decibels = 10 / np.log(10)
    np.testing.assert_allclose(fit.random_sd.sel(frequency=75, method="nearest"), 2, rtol=0.25)
    assert decibels * fit.random_sd.sel(frequency=slice(50)).max() < 1.5


def test_the_coherency_of_replicates_differs_only_where_it_does():
    rng = np.random.default_rng(0)
    frequency = np.fft.rfftfreq(1024, 1 / 200)
    coherency = rng.choice([-0.7, 0.7], (200, 1)) * np.exp(-0.5 * ((frequency - 75) / 8) ** 2)
    first, own = np.fft.rfft(rng.normal(size=(2, 200, 1024)))
    second = coherency * first + np.sqrt(1 - coherency**2) * own
    coords = {"channel": ["a", "b"], "time": np.arange(1024) / 200}
    x = xr.DataArray(np.fft.irfft([first, second]), coords, ["channel", "replicate", "time"])
    spread = x.fme.fit(pairs="all").random_sd.squeeze()
    real, imaginary = spread.sel(frequency=75).values
    assert real == pytest.approx(0.7, rel=0.25)
    assert imaginary < 0.1
    assert spread.sel(frequency=slice(50)).max() < 0.1
