"""Coherence between channels."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere
from experiments import holds
from scipy import signal, special

import xfme


def channels(coherence=0.5, n_replicates=20, **options):
    sizes = {"n_replicates": n_replicates, "n_samples": 128, "fs": 128.0, "block_length": 1}
    return xfme.simulate(coherence=coherence, effect=0, mean=0, **sizes, **options).signal


def test_coherency_is_the_corrected_multitaper_estimate():
    x = channels()
    tapers = signal.windows.dpss(128, 3, 5)[:, None, None]
    first, second = np.fft.rfft(tapers * signal.detrend(x.values, type="constant")).swapaxes(0, 1)
    r = (
        np.sum(first.conj() * second, 0)
        / np.linalg.norm(first, axis=0)
        / np.linalg.norm(second, axis=0)
    )
    expected = r * special.hyp2f1(0.5, 0.5, 4, 1 - abs(r) ** 2)
    np.testing.assert_allclose(x.fme.coherency().sel(pair="a-b"), expected[:, 1:-1], atol=1e-6)
    xr.testing.assert_allclose(x[:, 3].fme.coherency(), x.fme.coherency()[:, 3])


@pytest.mark.parametrize("squared", [0, 0.1, 0.5, 0.8])
@pytest.mark.parametrize(("n_replicates", "n_runs"), [(10, 150), (200, 20)])
def test_no_bias_and_bands_that_cover(squared, n_replicates, n_runs):
    x = channels(squared, n_replicates, random_variance=0, batch={"run": n_runs})
    result = x.fme.fit(pairs="all", fmin=4, fmax=60, predict=False).fme.coherence()
    assert abs(result.estimate.mean() - squared) < 0.01
    assert holds(result, squared).all("frequency").mean() >= 0.9


def test_the_phase_has_scipys_sign_and_flips_with_the_pair():
    x = channels(0.8, 100, delay=0.005)
    result = x.fme.fit(pairs=[("a", "b"), ("b", "a")], formula="condition")
    cross = signal.csd(*x.values, nperseg=128)[1].mean(axis=0)[1:-1]
    assert abs(result.fme.coherence().phase[0] - np.angle(cross)).median() < 0.05
    for term in (None, "condition"):
        one, other = (result.fme.coherence(term).isel(pair=i, drop=True) for i in (0, 1))
        xr.testing.assert_allclose(one, other.assign(phase=-other.phase), atol=1e-6)
    assert (result.sel(pair="a-b", part="imag", frequency=slice(20, 50)).fme.band().upper < 0).all()


def test_one_common_artefact_makes_no_coherence():
    x = channels(0, 30, random_variance=0)
    x[:, 7] += 300 * np.random.default_rng(0).normal(size=128)
    assert signal.coherence(*x.values.reshape(2, -1), nperseg=128)[1].mean() > 0.9
    assert abs(x.fme.fit(pairs="all").fme.coherence().estimate.mean()) < 0.01
    assert list(np.flatnonzero(x.fme.fit(pairs="all", outliers="exclude").outlying[0])) == [7]


@pytest.mark.parametrize("squared", [0, 0.5])
def test_unequal_conditions_that_differ_only_in_power_keep_the_level(squared):
    x = channels(squared, 120, batch={"run": 100})
    x = x.assign_coords(rare=x.replicate % 6 == 0)
    fit = (x * (1 + x.rare)).fme.fit(pairs="all", formula="rare", fmax=40, predict=False)
    change = fit.fme.coherence("rare")
    assert (fit.fme.test("rare").p_value < 0.05).mean() <= 0.08
    assert holds(change, 0).all("frequency").mean() >= 0.9
    assert abs(change.estimate.mean()) < 0.003


def test_each_level_changes_from_the_reference():
    parts = [channels(c, n, seed=n, delay=0.002) for c, n in ((0.2, 100), (0.6, 60), (0.4, 40))]
    x = xr.concat(parts, "replicate").assign_coords(
        dose=("replicate", np.repeat(list("abc"), [100, 60, 40]))
    )
    fit = x.fme.fit(pairs="all", formula="dose", correlation="independent")
    np.testing.assert_allclose(
        fit.fme.coherence("dose").estimate.mean("frequency"), [[0.4, 0.2]], atol=0.04
    )
    assert fit.fme.test("dose").p_value < 1e-6


def test_subjects_of_different_phase_are_pooled_as_squared_coherence(tmp_path):
    x = xr.concat([channels(seed=s, delay=0.002 * (s - 4)) for s in range(8)], "subject")
    fit = x.fme.fit(pairs="all", formula="condition")
    for copy in (fit, assert_saves_everywhere(fit, tmp_path)[-1]):
        study = copy.fme.pool("subject")
        assert study.population.dims == ("pair", "frequency")
        np.testing.assert_allclose(
            study.fme.band().estimate, fit.fme.coherence().estimate.mean("subject")
        )
    power = study.fme.band_power({"all": (4, 60)}).compute()
    assert power.estimate.item() == pytest.approx(0.5, abs=0.03)
    assert study.fme.test("condition", adjust="resample").p_value.compute() > 0.01


@pytest.mark.parametrize("memory", [10**9, 400_000, 100_000])
def test_every_plan_gives_the_same_pairs(memory, tmp_path):
    x = xfme.simulate(n_replicates=20, n_samples=128, batch={"subject": 2, "sensor": 4}).signal
    fit = x.assign_coords(bad=x.sensor == 3).fme.fit(pairs="all")
    assert list(fit.pair[fit.bad].values) == ["0-3", "1-3", "2-3"]
    assert_same_fit(x.chunk(sensor=1, time=50).fme.fit(pairs="all", memory=memory).compute(), fit)
    stored = xfme.fit_store(x, tmp_path / "fit.zarr", pairs="all", memory=memory, progress=False)
    assert_same_fit(stored, fit)
    assert_same_fit(x.fme.coherency().fme.fit(), fit)
    assert_same_fit(x.fme.fit(pairs=[(1, 3)]), fit.sel(pair=["1-3"]))


def test_dead_and_identical_channels_get_a_status():
    x = channels(batch={"subject": 3})
    x[0, 1], x[1, 1] = 3 * x[0, 0], 0
    fit = x.fme.fit(pairs="all")
    assert list(fit.fme.summary().status) == ["identical_channels", "no_valid_replicates", "ok"]
    result = fit.fme.coherence()
    np.testing.assert_allclose(
        result[["estimate", "lower", "upper"]].isel(subject=0).to_dataarray(), 1, atol=1e-4
    )
    assert (result.estimate[1] == result.lower[1]).all()
    assert (result.upper[1] - result.lower[1] == 1).all()
    assert np.isfinite(result.to_dataarray()).all()
    assert fit.fme.pool("subject").n_replicates == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": "all", "n_tapers": 1}, "n_tapers=2 or more"),
        ({"pairs": "all", "taper": "hann"}, "n_tapers=2 or more"),
        ({"pairs": [("a", "c")]}, "'c'; 'channel' has 'a', 'b'"),
        ({"pairs": [("a", "b")] * 2}, "twice"),
        ({"pairs": "a-b"}, "'all' or like"),
        ({"pairs": []}, "1 to 32768 pairs"),
        ({"pairs": "all", "channel": "time"}, "one of 'channel'"),
        ({"pairs": "all", "window": 0.5}, "cannot go with"),
        ({"channel": "channel"}, "pairs="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xfme.XfmeError, match=message):
        channels().fme.fit(**options)


def test_too_many_pairs_and_a_fit_of_spectra_are_refused(nothing_computed):
    x = xr.DataArray(da.zeros((300, 10, 64)), dims=("channel", "trial", "time"))
    with nothing_computed(), pytest.raises(xfme.XfmeError, match="not 44850"):
        x.fme.fit(pairs="all")
    with pytest.raises(xfme.XfmeError, match="pairs="):
        channels().fme.fit().fme.coherence()


def test_arithmetic_lowers_frontal_coherence(recording):
    fit = recording("eeg_arithmetic").fme.fit(pairs=[("F3", "F4")], formula="condition")
    study = fit.fme.pool("subject")
    assert study.fme.band_power({"alpha": (8, 13)}).estimate.item() == pytest.approx(0.68, abs=0.03)
    assert study.fme.band_power({"alpha": (8, 13)}, term="condition").upper < 0


def test_no_coordinate_takes_the_place_of_a_result():
    fit = channels(batch={"session": 2}).fme.fit(pairs="all", formula="condition")
    labelled = fit.assign_coords(
        dict.fromkeys(["phase", "statistic"], ("session", ["pre", "post"]))
    )
    np.testing.assert_array_equal(labelled.fme.coherence().phase, fit.fme.coherence().phase)
    assert labelled.fme.test("condition").statistic.dtype == float


def test_each_conditions_own_coherence_is_unbiased_and_covered():
    sizes = {"n_replicates": 30, "n_samples": 128, "batch": {"run": 60}}
    sizes |= {"mean": 0, "random_variance": 0}  # unlike slopes within the bandwidth lower coherence
    parts = [xfme.simulate(coherence=c, seed=n, **sizes).signal for n, c in enumerate((0.1, 0.6))]
    x = xr.concat(parts, "replicate").assign_coords(k=("replicate", ["a"] * 30 + ["b"] * 30))
    x = x.isel(replicate=np.random.default_rng(0).permutation(60)).drop_vars("replicate")
    fit = x.fme.fit(pairs="all", formula="k", predict=False).sel(frequency=slice(10, 118))
    found, truth = fit.fme.coherence(at={"k": ["a", "b"]}), xr.DataArray([0.1, 0.6], dims="k")
    assert abs((found.estimate - truth).mean(["run", "pair", "frequency"])).max() < 0.01
    assert ((found.lower < truth) & (truth < found.upper)).all("frequency").mean() > 0.92
    assert (found.upper - found.lower).mean() < 0.45
    with pytest.raises(xfme.XfmeError, match="not linear"):
        fit.fme.coherence("2 * k")
