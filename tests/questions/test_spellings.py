"""A covariate's unit, a region's weights, a selection and a grid never give a wrong number."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy
import scipy.stats
import statsmodels.formula.api as smf
import xarray as xr

import xfme

ALPHA = {"alpha": (8, 13)}
UNITS = [(1000, 0), (0.01, 3)]  # a factor and an origin


@pytest.fixture(scope="module")
def x():
    def mean(frequency):
        return -np.log(frequency.clip(0.5)) + 2 * np.exp(-((frequency - 10) ** 2) / 4)

    sizes = {"subject": 9, "channel": 2}
    x = xfme.simulate(mean=mean, n_replicates=20, n_samples=64, fs=64.0, batch=sizes).signal
    rng = np.random.default_rng(0)
    return x.assign_coords(
        channel=["F3", "F4"],
        k=("replicate", np.array(["a", "b"] * 10, object)),
        rt=("replicate", rng.normal(0.5, 0.1, 20)),
        age=("subject", rng.uniform(20, 70, 9)),
        sex=("subject", np.array(["f", "m", "f"] * 3, object)),
    )


@pytest.fixture(scope="module")
def sessions(x):
    return x.fme.fit(formula="k", n_tapers=3, correlation="independent")


def at_level(sessions, level):
    return sessions.isel(subject=0) if level == "recording" else sessions.fme.pool("subject")


@pytest.fixture(scope="module", params=["recording", "study"])
def fit(request, sessions):
    return at_level(sessions, request.param)


def peak_height(curves):
    return np.exp(curves).sel(frequency=slice(8, 13)).max("frequency")


MEASURES = {
    "relative": lambda fit, term: fit.fme.band_power(ALPHA, term, kind="relative"),
    "function": lambda fit, term: fit.fme.measure(peak_height, term),
    "peaks": lambda fit, term: fit.fme.parameterize({"alpha": (7, 14)}, term),
}


def assert_only_rescaled(result, plain, factor):
    assert np.isfinite(plain.p_value).any()  # a peak's place and width may be unknown
    np.testing.assert_allclose(result.estimate * factor, plain.estimate, 1e-3)
    for name in {"p_value", "n", "effect_size", "partial_r"} & set(plain):
        np.testing.assert_allclose(result[name], plain[name], 1e-3, err_msg=name)


@pytest.mark.filterwarnings("ignore:Remark")  # of how well the model of peaks fits
@pytest.mark.parametrize("level", ["recording", "study"])
@pytest.mark.parametrize("ask", MEASURES.values(), ids=MEASURES)
def test_the_unit_and_origin_of_a_trials_covariate_change_no_measure(x, level, ask):
    def answer(factor, origin):
        y = x.isel(channel=0, subject=slice(4)).assign_coords(rt=factor * x.rt + origin)
        fit = y.fme.fit(formula="k + rt", n_tapers=3, correlation="independent")
        return ask(at_level(fit, level), "rt")

    plain = answer(1, 0)
    for factor, origin in UNITS:
        assert_only_rescaled(answer(factor, origin), plain, factor)


@pytest.mark.parametrize("term", ["age", "k:age"])
@pytest.mark.parametrize("name", ["relative", "function"])
def test_the_unit_and_origin_of_a_subjects_covariate_change_no_effect_size(sessions, name, term):
    def answer(factor, origin):
        fit = sessions.assign_coords(age=factor * sessions.age + origin)
        return MEASURES[name](fit.fme.pool("subject", formula="sex + age"), term)

    plain = answer(1, 0)
    assert np.isfinite(plain.partial_r).all()
    for factor, origin in UNITS:
        assert_only_rescaled(answer(factor, origin), plain, factor)


@pytest.mark.parametrize("others", ["1", "sex"])
@pytest.mark.parametrize(("term", "own"), [("age", None), ("k:age", "k")])
def test_partial_r_is_the_correlation_of_the_residuals(sessions, others, term, own):
    sessions = sessions.isel(channel=0)
    values = sessions.fme.band_power(ALPHA, own).estimate.values.ravel()
    table = pd.DataFrame({"y": values, "age": sessions.age, "sex": sessions.sex})
    residuals = [smf.ols(f"{name} ~ {others}", table).fit().resid for name in ("y", "age")]
    study = sessions.fme.pool("subject", formula=f"{others} + age")
    result = study.fme.band_power(ALPHA, term)
    np.testing.assert_allclose(result.partial_r, scipy.stats.pearsonr(*residuals).statistic, 1e-5)
    peer = smf.ols(f"y ~ {others} + age", table).fit()
    size = peer.params["age"] * table.age.std() / np.sqrt(peer.scale)
    np.testing.assert_allclose(result.effect_size, size, 1e-5)
    assert "partial_r" not in study.fme.band_power(ALPHA, "k")


@pytest.mark.parametrize("weights", [{"F4": 1, "F3": -1}, {"F4": 1, "F3": 1}, {"F4": 2, "F3": -1}])
def test_a_region_that_is_no_mean_has_only_linear_measures(fit, weights):
    def slope(curves):
        return curves.sel(frequency=20) - curves.sel(frequency=5)

    regions = fit.fme.combine(channel={"side": weights, "both": ["F3", "F4"]})
    side = regions.sel(channel="side")
    for ask in (lambda f: f.fme.band_power(ALPHA, "k"), lambda f: f.fme.measure(slope, "k")):
        each = ask(fit).estimate
        expected = sum(weight * each.sel(channel=name) for name, weight in weights.items())
        np.testing.assert_allclose(ask(side).estimate, expected, 1e-5)
    again = regions.fme.combine(channel={"again": ["side"]})
    for refused in (regions, side, again):
        for ask in MEASURES.values():
            with pytest.raises(xfme.XfmeError, match="is no weighted mean of log-spectra"):
                ask(refused, "k")
    assert np.isfinite(MEASURES["relative"](regions.sel(channel="both"), "k").estimate)


def test_a_region_of_unlike_units_is_refused(fit):
    mixed = fit.assign_coords(channel_units=("channel", np.array(["V", "T"], object)))
    for members in (["F3", "F4"], {"F3": 1, "F4": -1}):
        with pytest.raises(xfme.XfmeError, match="joins channels in 'T', 'V'"):
            mixed.fme.combine(channel={"both": members})
    assert mixed.fme.combine(channel={"left": ["F3"], "right": ["F4"]}).sizes["channel"] == 2


QUESTIONS = {
    "band": lambda fit: fit.fme.band(),
    "test": lambda fit: fit.fme.test("k"),
    "clusters": lambda fit: fit.fme.clusters("k"),
    "band_power": lambda fit: fit.fme.band_power(ALPHA, at={"k": "a"}),
    "measure": lambda fit: fit.fme.measure(peak_height, "k"),
    "combine": lambda fit: fit.fme.combine(channel={"both": ["F3", "F4"]}),
}


@pytest.mark.parametrize("is_lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_a_selection_of_replicates_is_refused(fit, ask, is_lazy):
    fit = fit.chunk() if is_lazy else fit
    for chosen in (slice(8), 3):
        with pytest.raises(xfme.XfmeError, match="selected"):
            ask(fit.isel({fit.replicate_dim: chosen})).compute()


@pytest.mark.parametrize("is_lazy", [False, True], ids=["eager", "lazy"])
def test_a_selection_of_trials_is_not_pooled(sessions, is_lazy):
    some = (sessions.chunk() if is_lazy else sessions).isel(replicate=slice(8))
    for fits in (some, [some.isel(subject=number) for number in range(3)]):
        with pytest.raises(xfme.XfmeError, match="Replicates were selected"):
            xfme.pool(fits, "subject").fme.band("k").compute()


def test_replicates_in_another_order_are_no_selection(fit):
    reversed_ = fit.isel({fit.replicate_dim: slice(None, None, -1)})
    xr.testing.assert_allclose(QUESTIONS["band_power"](reversed_), QUESTIONS["band_power"](fit))


@pytest.mark.parametrize("edges", [[1, 4, 8, 13, 31], [1, 4.3, 7.5, 12.9, 31]], ids=str)
def test_the_shares_of_neighbouring_bands_add_up_to_one(sessions, edges):
    bands = {str(low): (low, high) for low, high in itertools.pairwise(edges)}
    shares = sessions.fme.band_power(bands, kind="relative").estimate
    np.testing.assert_allclose(np.exp(shares).sum("band"), 1)
    study = sessions.fme.pool("subject").fme.band_power(bands, kind="relative")
    np.testing.assert_allclose(study.estimate, shares.mean("subject"), 1e-5)


@pytest.mark.parametrize("level", ["recording", "study"])
@pytest.mark.parametrize("when", ["before", "after"])
def test_an_integral_uses_the_real_spacing(x, sessions, level, when):
    grid = [1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 31]
    spectra = x.fme.periodogram(n_tapers=3).sel(frequency=grid)
    if when == "before":
        sessions = spectra.fme.fit(correlation="independent")
    fit = at_level(sessions, level).sel(frequency=grid)
    power = np.exp(spectra.mean("replicate"))
    own = np.log(power.sel(frequency=slice(3, 20)).integrate("frequency"))
    share = own - np.log(power.integrate("frequency"))
    share = share.isel(subject=0) if level == "recording" else share.mean("subject")
    found = fit.fme.band_power({"wide": (3, 20)}, kind="relative").estimate
    np.testing.assert_allclose(found.squeeze("band"), share, 1e-5)
    expected = own.isel(subject=0) if level == "recording" else own.mean("subject")
    found = fit.fme.band_power({"wide": (3, 20)}, kind="absolute").estimate
    most_bias = scipy.special.polygamma(1, 3) / 2 / x.sizes["replicate"]
    assert np.all((expected - most_bias < found) & (found < expected))
