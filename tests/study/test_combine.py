"""Regions of channels, and differences between channels."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_saves_everywhere
from designs import experiment
from experiments import holds
from scipy import stats
from signals import ALPHA, Shape

import xfme

REGIONS = {"back": ["O1", "O2", "Pz"], "side": {"O2": 1, "O1": -1}}


def spectra_of(n_runs, n_blocks, nuisance="jumps"):
    """Four channels that share most of their signal."""
    common = experiment(0, n_runs, nuisance, n_blocks, Shape())
    own = [experiment(seed, n_runs, "none", n_blocks, Shape()).variable for seed in range(1, 5)]
    x = xr.concat([common + 0.4 * part for part in own], "channel", coords="minimal")
    return x.assign_coords(channel=["O1", "O2", "Pz", "Fz"]).fme.periodogram(n_tapers=3, fmax=20)


def by_hand(spectra):
    back = spectra.sel(channel=REGIONS["back"]).mean("channel", skipna=False)
    side = spectra.sel(channel="O2", drop=True) - spectra.sel(channel="O1", drop=True)
    both = xr.concat([back, side], "channel", coords="minimal")
    return both.assign_coords(channel=list(REGIONS)).assign_attrs(spectra.attrs)


@pytest.fixture(scope="module")
def spectra():
    return spectra_of(9, 12)


@pytest.fixture(scope="module")
def fit(spectra):
    return spectra.fme.fit(formula="condition")


def test_a_region_of_one_recording_has_the_t_interval_of_its_blocks(spectra):
    fit = spectra.fme.fit(formula="condition")
    power = fit.fme.combine(channel=REGIONS).fme.band_power(ALPHA, term="condition").squeeze("band")
    means = (
        by_hand(spectra).sel(frequency=slice(8, 13)).mean("frequency").coarsen(replicate=10).mean()
    )
    expected = stats.ttest_ind(means[..., 1::2], means[..., ::2], axis=-1, equal_var=False)
    np.testing.assert_allclose(
        [power.lower, power.upper], expected.confidence_interval(), atol=1e-4
    )


@pytest.mark.parametrize("first", ["combine", "pool"])
def test_a_region_of_a_study_is_the_study_of_the_regions(spectra, fit, first):
    if first == "pool":
        ours = fit.fme.pool("run").fme.combine(channel=REGIONS)
    else:
        ours = fit.fme.combine({"channel": REGIONS}).fme.pool("run")
    expected = by_hand(spectra).fme.fit(formula="condition").fme.pool("run")
    for ask in (
        lambda f: f.fme.band("condition"),
        lambda f: f.fme.test("condition", adjust="resample"),
    ):
        # A region's outliers are those of its channels, so the z scores in a remark differ.
        found = (ask(study).drop_vars("remark") for study in (ours, expected))
        xr.testing.assert_allclose(*found, atol=2e-3)
    xr.testing.assert_allclose(ours.fme.band().estimate, expected.fme.band().estimate, atol=0.05)


@pytest.mark.parametrize("n_blocks", [4, 12, 120])
def test_intervals_and_tests_allow_for_the_correlation_of_the_channels(n_blocks):
    fit = spectra_of(150, n_blocks).fme.fit(formula="condition", predict=False)
    regions = fit.fme.combine(channel=REGIONS)
    assert holds(regions.fme.band_power(ALPHA, term="condition"), 0).mean("run").min() >= 0.9
    assert holds(regions.fme.band("condition"), 0).all("frequency").mean("run").min() >= 0.9
    assert (regions.fme.test("condition").p_value <= 0.05).mean("run").max() <= 0.1


@pytest.mark.parametrize("first", ["combine", "pool"])
def test_a_subject_who_lacks_a_channel_is_left_out_of_that_region_alone(spectra, first):
    spectra = (spectra + 5 * (spectra.channel == "Pz")).assign_attrs(spectra.attrs)
    bad = (spectra.channel == "Pz") & (spectra.run == 1)
    lacking = spectra.where((spectra.channel != "Pz") | (spectra.run != 0)).assign_coords(bad=bad)
    fit = lacking.fme.fit(formula="condition")
    if first == "pool":
        ours = fit.fme.pool("run").fme.combine(channel=REGIONS)
    else:
        ours = fit.fme.combine(channel=REGIONS).fme.pool("run")
    assert ours.n_replicates.values.tolist() == [7, 9]
    expected = by_hand(spectra).isel(channel=0, run=slice(2, None)).mean(["run", "replicate"])
    np.testing.assert_allclose(ours.fme.band().estimate[0], expected, atol=0.05)
    checks = ours.fme.summary().checks
    assert "1 session left out as a bad" in checks["back"]
    assert "1 session with status no_valid_replicates" in checks["back"]


def test_channels_with_other_blocks_get_the_largest_variance_that_they_could_have(spectra):
    spectra = spectra.isel(run=0).drop_vars("condition")
    spectra = spectra.where((spectra.channel != "O1") | (spectra.replicate < 90))
    fit = spectra.fme.fit(correlation="independent")
    each, power = (f.fme.band_power(ALPHA) for f in (fit, fit.fme.combine(channel=REGIONS)))
    assert set(power.method.values) == {"model"}
    assert power.estimate[0] == pytest.approx(each.estimate[:3].mean().item())
    assert (power.upper - power.lower)[0] >= 0.95 * (each.upper - each.lower)[:3].mean()


def test_regions_are_lazy_and_can_be_saved_drawn_and_reported(fit, tmp_path, nothing_computed):
    for source in (fit.isel(run=0), fit.fme.pool("run")):
        regions = source.fme.combine(channel=REGIONS)
        with nothing_computed():
            lazy = source.chunk(channel=1).fme.combine(channel=REGIONS)
            lazy.fme.test("condition", adjust="resample")
        xr.testing.assert_allclose(lazy.compute(), regions, atol=1e-5)
        folder = tmp_path / source.attrs.get("pooled_over", "recording")
        folder.mkdir()
        stored = assert_saves_everywhere(regions, folder)[-1]
        xr.testing.assert_allclose(stored.fme.band().compute(), regions.fme.band())
    assert "weighted sum" in regions.fme.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.fme.combine(), "needs regions"),
        (lambda fit: fit.fme.combine(sensor=REGIONS), "'sensor'.*'channel'"),
        (lambda fit: fit.fme.combine(channel=["O1"]), "must be like"),
        (lambda fit: fit.fme.combine(channel={"a": ["O1", "Oz"]}), "'a' names 'Oz'; .*'O1'"),
        (lambda fit: fit.fme.combine(channel={"a": []}), "is empty"),
        (lambda fit: fit.fme.combine(channel={"a": ["O1", "O1"]}), "repeats"),
        (lambda fit: fit.fme.combine(channel={"a": {"O1": "1"}}), "weight of 'O1'"),
        (lambda fit: fit.fme.combine(channel=REGIONS).fme.band(scope="recording"), "regions"),
        (lambda fit: fit.fme.pool("run").isel(run=[0]).fme.combine(channel=REGIONS), "then pool"),
        (lambda fit: xfme.combine(fit.drop_dims("sample_cell"), channel=REGIONS), "fit it again"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(xfme.XfmeError, match=message):
        call(fit)


def test_lazy_regions_keep_the_chunks_of_their_fit(spectra):
    lazy = spectra.chunk(channel=2, run=4).fme.fit(formula="condition")
    regions = lazy.fme.combine(channel=REGIONS)
    assert {**regions.chunks, "channel": None} == {**lazy.chunks, "channel": None}
