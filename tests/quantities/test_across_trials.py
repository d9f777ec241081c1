"""Mean power, phase locking and connectivity, and Morlet wavelets."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from checks import assert_same_fit

import xfme

pytestmark = pytest.mark.filterwarnings("ignore:Remark")

OF_PAIRS = ("ordinary_coherence", "imaginary_coherence", "partial_coherence", "ppc", "wpli")
MORLET = {"frequencies": [8.0, 12.0, 20.0], "cycles": [3, 4, 5]}


def white(counts=(8, 16), seed=0, n_samples=64, n_channels=3, **batch):
    """Trials of one second, in two shuffled conditions."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(list("abc")[: len(counts)], counts))
    values = rng.normal(size=(*batch.values(), n_channels, len(labels), n_samples))
    coords = {"channel": list("ABCD")[:n_channels], "time": np.arange(n_samples) / n_samples}
    dims = (*batch, "channel", "trial", "time")
    return xr.DataArray(values, coords | {"condition": ("trial", labels)}, dims, "signal")


def lagging(x, coupling):
    """Let the second channel follow the first by one radian, with that coherency."""
    lagged = np.fft.irfft(np.fft.rfft(x.sel(channel="A")) * np.exp(-1j))
    x.loc[{"channel": "B"}] = np.sqrt(1 - coupling**2) * x.sel(channel="B") + coupling * lagged
    return x


def fitted(x, quantity, **options):
    pairs = {"pairs": [("A", "B")]} if quantity in OF_PAIRS else {}
    return x.fme.fit(quantity=quantity, **pairs | options)


def estimate(fit, **options):
    return fit.fme.band(simultaneous=False, **options).estimate


@pytest.fixture(scope="module")
def rest(recording):
    return recording("eeg_arithmetic").isel(subject=0, channel=[0, 5, 14]).astype(float)


def test_mean_power_is_welchs_but_for_the_bias_of_a_log(rest):
    fit = rest.fme.fit(quantity="mean_power", formula="condition", fmax=40)
    level = rest.condition.values[0]
    own = rest.values[:, rest.condition.values == level]
    bins = slice(1, 1 + fit.sizes["frequency"])
    welch = scipy.signal.welch(own.reshape(3, -1), 125, nperseg=250, noverlap=0)[1][:, bins]
    each = scipy.signal.periodogram(own, 125, "hann")[1][..., bins]
    bias = each.var(axis=1, ddof=1) / welch**2 / (2 * own.shape[1])
    assert np.allclose(estimate(fit, at={"condition": level}), np.log(welch) + bias, atol=1e-6)


def test_ordinary_coherence_is_scipys_but_for_its_bias(rest):
    fit = rest.fme.fit(quantity="ordinary_coherence", pairs="all", taper="hann", fmin=2, fmax=40)
    series = rest.values.reshape(3, -1)
    peer = scipy.signal.coherence(series[0], series[1], 125, nperseg=250, noverlap=0)[1][4:81]
    excess = peer - estimate(fit).values[0]
    assert np.abs(excess).max() < 0.08
    assert 0 < excess.mean() < 0.02


@pytest.mark.parametrize(
    ("quantity", "method"),
    [("imaginary_coherence", "imcoh"), ("ppc", "ppc"), ("wpli", "wpli2_debiased")],
)
def test_connectivity_is_mne_connectivitys(rest, quantity, method):
    peer = pytest.importorskip("mne_connectivity").spectral_connectivity_epochs(
        rest.values.swapaxes(0, 1),
        method=method,
        indices=([1, 2, 2], [0, 0, 1]),  # it conjugates the second channel
        sfreq=125,
        mode="fourier",
        fmin=3,
        fmax=40,
        verbose="error",
    )
    fit = rest.fme.fit(quantity=quantity, pairs="all", taper="hann", fmin=3, fmax=40)
    # Its Hann window is the symmetric one, which is a sample shorter.
    assert np.abs(estimate(fit).values - peer.get_data()).max() < 0.01


def test_morlet_power_and_itc_are_mnes(rest):
    def peer(output):
        found = mne.time_frequency.tfr_array_morlet(
            trials.values.swapaxes(0, 1), 125, [8, 12, 20], [3, 4, 5], zero_mean=True, output=output
        )
        return np.moveaxis(found[..., np.round(125 * power.time.values).astype(int)], -1, -2)

    trials = rest - rest.mean("time")
    power = trials.fme.spectrogram(**MORLET, log=False)
    assert power.time.min() >= 3 * 3 / (2 * np.pi * 8) <= 2 - power.time.max()
    assert np.allclose(125 * power.values.swapaxes(0, 1), peer("power"), rtol=1e-6, atol=0)
    n = trials.shape[1]
    itc = estimate(trials.fme.fit(quantity="itc", **MORLET))
    assert np.allclose(itc, (n * peer("itc") ** 2 - 1) / (n - 1), atol=1e-7)


def test_morlet_log_power_is_unbiased_and_may_be_taken_first():
    x = white((100, 100), n_channels=1)
    fit = x.fme.fit(**MORLET)
    assert abs(estimate(fit).mean() - np.log(2 / 64)) < 0.05
    assert_same_fit(x.fme.spectrogram(**MORLET).fme.fit(), fit, 1e-6, ["population"])


@pytest.mark.parametrize("frequency", [10, 10.4])
def test_a_sinusoid_has_its_variance_as_mean_power(frequency):
    x = white((30,), n_channels=1)
    x = 0.01 * x + np.sqrt(2) * np.sin(2 * np.pi * frequency * x.time + x.trial)
    power = x.fme.fit(quantity="mean_power").fme.band_power({"all": (2, 30)}, kind="absolute")
    assert abs(np.exp(power.estimate.item()) - 1) < 0.02


@pytest.mark.parametrize("kind", ["density", "absolute"])
def test_few_trials_do_not_bias_mean_power(kind):
    fit = white((6,), n_channels=4, run=30).fme.fit(quantity="mean_power")
    power = fit.fme.band_power({"all": (3, 30)}, kind=kind).estimate.mean()
    assert abs(power - np.log(2 / 64 * (27 if kind == "absolute" else 1))) < 0.03  # else 0.085


def test_the_ends_of_a_chain_have_no_partial_coherence():
    x = white((40,)).cumsum("channel").assign_coords(channel=list("ABC"))
    partial, ordinary = (
        estimate(x.fme.fit(quantity=name, pairs="all", fmin=4)).mean("frequency")
        for name in ("partial_coherence", "ordinary_coherence")
    )
    assert np.allclose(ordinary, [1 / 2, 1 / 3, 2 / 3], atol=0.05)
    assert np.allclose(partial, [1 / 4, 0, 1 / 2], atol=[0.05, 0.006, 0.05])


@pytest.mark.parametrize("quantity", ["wpli", "imaginary_coherence"])
def test_a_common_source_without_lag_shows_only_with_a_lag(quantity):
    x = white((60,))
    mixed = fitted(x + 2 * x.sel(channel="C", drop=True), quantity).sel(frequency=slice(4, 28))
    assert abs(estimate(mixed).mean()) < 0.02
    assert mixed.fme.test(against=0).p_value > 0.05
    lagged = estimate(fitted(lagging(x, 0.6), quantity)).mean()
    assert lagged > 0.5 if quantity == "wpli" else abs(lagged + 0.6 * np.sin(1)) < 0.06


@pytest.mark.parametrize("quantity", ["ordinary_coherence", "partial_coherence"])
@pytest.mark.parametrize("coupling", [0, 0.7])
def test_few_trials_do_not_bias_coherence(quantity, coupling):
    fit = fitted(lagging(white((15,), run=60), coupling), quantity, taper="hann", fmin=3, fmax=29)
    assert abs(estimate(fit).mean() - coupling**2) < 0.015


@pytest.mark.parametrize(("quantity", "coupling"), [("ppc", 0), ("wpli", 0.4), ("wpli", 0.8)])
def test_one_recording_keeps_its_level_with_unequal_counts(quantity, coupling):
    x = lagging(white((15, 60), n_channels=2, run=60), coupling)
    fit = fitted(x, quantity, formula="condition", taper="hann", fmin=3, fmax=29)
    assert (fit.fme.test("condition").p_value < 0.05).mean() < 0.15


def test_a_rare_condition_that_lacks_the_loud_trials_does_not_look_precise():
    x = white((8, 32), n_channels=1)
    x = x + 50 * np.sin(20 * np.pi * x.time) * x.trial.where(x.condition == "b", 20)
    fit = x.fme.fit(quantity="mean_power", formula="condition", correlation="independent")
    error = fit.fme.band_power({"line": (10, 10)}, at={"condition": ["a", "b"]}).standard_error
    assert error.sel(condition="a") > error.sel(condition="b")


def test_a_recording_uses_all_trials_and_a_study_equal_numbers():
    x = lagging(white((5, 15), subject=3), 0.5)
    fit = fitted(x, "wpli", formula="condition")
    common = np.flatnonzero(x.condition == "b")
    alone = [estimate(fitted(x.isel(trial=rows), "wpli")) for rows in (common, common[1::3])]
    assert np.allclose(estimate(fit, at={"condition": "b"}), alone[0])
    study = fit.fme.pool("subject")
    assert np.allclose(estimate(study, at={"condition": "b"}), alone[1].mean("subject"))


def test_a_studys_band_covers_no_coupling():
    fit = fitted(white((10,), n_channels=2, run=40, subject=12), "ppc", taper="hann", fmin=3)
    band = fit.fme.pool("subject").fme.band()
    assert (band.upper < 0).any("frequency").mean() < 0.1


def test_a_study_remarks_where_skew_can_mislead():
    x = white((30,), n_channels=2, subject=12).assign_coords(group=("subject", ["ill", "well"] * 6))
    thinned = x.where((x.group == "well") | (x.trial < 6))
    equal, unequal = (fitted(y, "ppc").fme.pool("subject", formula="group") for y in (x, thinned))
    assert "unequal along group" in unequal.fme.test("group").remark.item()
    assert not equal.fme.test("group").remark.item()
    assert "skewed" in equal.fme.test(against=0).remark.item()
    in_time = fitted(x, "ppc", window=0.4).fme.pool("subject")
    early, late = (None, 0.3), (0.5, None)
    assert "false decreases" in in_time.fme.band(baseline=early).remark.item()
    assert not in_time.fme.band_power({"all": (5, 25)}, baseline=early, during=late).remark.item()


def test_drift_does_not_weigh_the_trials():
    x = white((80,), n_channels=1)
    x = x * np.exp(np.sin(x.trial / 9))
    serial, plain = (
        estimate(x.fme.fit(quantity="mean_power", correlation=name))
        for name in ("serial", "independent")
    )
    assert np.allclose(serial, plain)


def test_a_lost_trial_costs_only_its_own_pairs_and_a_rare_level_only_itself():
    x = white((10, 10, 3))
    lost = np.flatnonzero(x.condition == "a")[0]
    x[2, lost, 5] = np.nan
    fit = x.fme.fit(quantity="ppc", pairs="all", formula="condition")
    assert fit.n_replicates.values.tolist() == [20, 19, 19]
    kept = x.isel(trial=(x.condition == "a") & (x.trial != lost))
    expected = estimate(kept.fme.fit(quantity="ppc", pairs=[("A", "C")]))
    assert np.allclose(estimate(fit.sel(pair=["A-C"]), at={"condition": "a"}), expected)


@pytest.mark.parametrize("quantity", ["mean_power", "partial_coherence", "wpli"])
def test_teslas_in_single_precision_and_small_tasks_change_nothing(quantity):
    x = white(subject=2)
    options = {"formula": "condition"} | ({"pairs": "all"} if quantity in OF_PAIRS else {})
    small = (1e-14 * x).astype(np.float32).chunk(trial=7, channel=1)
    lazy = fitted(small, quantity, memory=40_000, **options)
    assert lazy.population.chunks
    ours = estimate(lazy.compute(), term="condition")
    assert np.allclose(ours, estimate(fitted(x, quantity, **options), term="condition"), atol=1e-4)


def test_connectivity_over_time_finds_a_change_from_the_baseline():
    x = white((40,), n_samples=128, n_channels=2)
    x = x.where(x.time < 0.5, lagging(x.copy(), 0.8))
    for sliding in ({"window": 0.25, "taper": "hann"}, {"frequencies": [20, 30], "cycles": 3}):
        fit = fitted(x, "wpli", **sliding)
        change = fit.fme.band_power({"beta": (18, 32)}, baseline=(0, 0.35), during=(0.65, 1))
        assert change.lower > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "plv"}, "quantity"),
        ({"quantity": "wpli"}, "needs pairs="),
        ({"quantity": "itc", "pairs": "all"}, "cannot go with pairs="),
        ({"quantity": "itc", "n_tapers": 3}, "one taper"),
        ({"quantity": "itc", "formula": "trial"}, "continuous covariate"),
        ({"quantity": "itc", "outliers": "exclude"}, "only together"),
        ({"quantity": "itc", "items": "trial"}, "only together"),
        ({"quantity": "itc", "correlation": "factor"}, "only together"),
        ({"quantity": "mean_power", "method": "paper"}, "only together"),
        ({"pairs": "all", "frequencies": [8, 12]}, "set quantity="),
        ({"cycles": 3}, "only be used with frequencies="),
        ({"frequencies": [8, 12], "window": 0.5}, "cannot go with frequencies="),
        ({"frequencies": [12, 8]}, "must rise"),
        ({"frequencies": [8, 40]}, "Nyquist"),
        ({"frequencies": [0, 8]}, "above 0"),
        ({"frequencies": 8}, "at least 2"),
        ({"frequencies": [2, 8]}, "fewer cycles"),
        ({"frequencies": [8, 12], "cycles": [3, 4, 5]}, "one for each"),
        (MORLET | {"step": 0.5}, "times that are needed"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(xfme.XfmeError, match=message):
        white().assign_coords(trial=range(24)).fme.fit(**options)


def test_what_cannot_be_asked_is_refused():
    x = white()
    itc = x.fme.fit(quantity="itc")
    unlike = [fitted(x, name) for name in ("ppc", "wpli")]
    for call, message in [
        (lambda: fitted(x - x.mean("channel"), "partial_coherence"), "average reference"),
        (lambda: itc.fme.band(scope="recording"), "noise"),
        (lambda: itc.fme.band_power({"a": (8, 12)}, kind="absolute"), "needs spectra"),
        (lambda: x.fme.fit(**MORLET).fme.parameterize({}), "window="),
        (lambda: x.fme.periodogram().fme.fit(quantity="itc"), "pass the series"),
        (lambda: xfme.pool(unlike, "subject"), "alike"),
    ]:
        with pytest.raises(xfme.XfmeError, match=message):
            call()


def test_a_store_is_updated_pooled_and_reported(tmp_path, command):
    sessions = [lagging(white((8, 12 + seed), seed), 0.6) for seed in range(3)]
    flags = ["--quantity", "wpli", "--pairs", "A:B,A:C", "--formula", "condition", "--quiet"]
    flags += ["--frequencies", "10:20:3", "--cycles", "3", "--update"]
    target = tmp_path / "fit.zarr"
    for number, x in enumerate(sessions):
        x.to_netcdf(tmp_path / f"s{number}.nc")
        if number:
            assert command("fit", tmp_path / "s*.nc", target, *flags)[0] == 0
    options = {"frequencies": np.geomspace(10, 20, 3), "cycles": 3, "formula": "condition"}
    with xfme.open_fit(target) as stored:
        expected = fitted(sessions[2], "wpli", **options).isel(pair=0)
        ours = stored.isel(session=2, pair=0).load()
        assert_same_fit(ours, expected, 1e-5, ["population", "gls_estimate", "matched_shift"])
    assert command("pool", target, tmp_path / "study.zarr")[0] == 0
    with xfme.open_fit(tmp_path / "study.zarr") as study:
        study.load().fme.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("Debiased squared wPLI", "Morlet wavelets of 3 cycles", "equal numbers"):
        assert words in page


def test_an_update_of_coherency_reads_only_the_new_session(tmp_path):
    for number in range(3):
        white(seed=number).to_netcdf(tmp_path / f"s{number}.nc")
        if number:
            source = str(tmp_path / "s*.nc")
            with xfme.fit_store(source, tmp_path / "fit.zarr", pairs="all", update=True) as fit:
                assert fit.status.values.tolist() == [[0, 0, 0]] * (number + 1)


def test_figures_have_the_quantitys_own_words():
    x = white()
    fitted(x.sel(channel="A"), "itc").fme.plot()
    assert "inter-trial" in plt.gca().get_ylabel()
    fitted(x.sel(channel="A"), "mean_power").fme.plot()
    assert plt.gca().get_ylabel().startswith("Mean power (dB")
    plt.close("all")
