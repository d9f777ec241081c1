"""Released fits stay readable. The files in tests/stored are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import xfme

STORED = Path(__file__).parents[1] / "stored"


def opened(name):
    """A stored fit that has all its variables, and what else was recorded of it."""
    expected = json.loads((STORED / f"{name}.json").read_text())
    with xfme.open_fit(STORED / f"{name}.zarr.zip") as fit:
        fit = fit.load()
    sums = {name: float(values.sum()) for name, values in fit.items()}
    assert sums == pytest.approx(expected["sums"], rel=1e-5)
    return fit, expected


def test_a_fit_of_format_1_opens_whole():
    fit, expected = opened("format1")
    np.testing.assert_allclose(
        fit.fme.band("condition").estimate[0], expected["estimate"], atol=1e-5
    )
    np.testing.assert_allclose(fit.fme.correlation()[0, 0], expected["correlation"])
    assert 0 < fit.fme.pool("session").fme.test("condition").p_value <= 1


@pytest.mark.parametrize("name", ["format2", "format2-study", "format2-windows", "format2-pairs"])
def test_a_fit_of_format_2_opens_whole(name):
    fit, expected = opened(name)
    estimate = fit.fme.band("condition").estimate.values.ravel()
    np.testing.assert_allclose(estimate[:15], expected["estimate"], atol=1e-5)
    adjust = "resample" if name.endswith("study") else "holm"
    assert np.isfinite(fit.fme.test("condition", adjust=adjust).p_value).all()


def limits(fit):
    """Evenly spaced estimates and limits. `limits.json` has those that xfme 0.2.0 gave."""
    bands = {"all": (float(fit.frequency[1]), float(fit.frequency[-2]))}
    results = {
        "population": fit.fme.band(),
        "effect": fit.fme.band("condition"),
        "pointwise": fit.fme.band("condition", simultaneous=False, level=0.9),
        "power": fit.fme.band_power(bands, term="condition"),
    }
    if fit.quantity == "coherency":
        results["coherence"] = fit.fme.coherence("condition")
    values = {
        k: r[["estimate", "lower", "upper"]].to_dataarray().values for k, r in results.items()
    }
    return {k: v.reshape(3, -1)[:, :: 1 + v[0].size // 6].tolist() for k, v in values.items()}


@pytest.mark.parametrize(
    "name", ["format1", "format2", "format2-study", "format2-windows", "format2-pairs"]
)
def test_older_formats_keep_their_estimates_and_limits(name):
    expected = json.loads((STORED / "limits.json").read_text())[name]
    for question, values in limits(opened(name)[0]).items():
        np.testing.assert_allclose(values, expected[question], 1e-4, 1e-5, err_msg=question)


def test_an_older_fit_says_what_it_cannot_do():
    old = opened("format2")[0]
    with pytest.raises(xfme.XfmeError, match="fit it again"):
        old.fme.clusters("condition")
    assert set(old.fme.test("condition").method.values.flat) == {"model"}
    study = opened("format2-study")[0]
    assert "resampling" in study.fme.test("condition").method.values.flat[0]


@pytest.mark.parametrize("name", ["format3", "format3-study"])
def test_a_fit_of_format_3_opens_whole(name):
    fit, expected = opened(name)

    def share(curves):
        """Relative power as that release had it, with the bins on a band's edges counted whole."""
        power = np.exp(curves)
        return np.log(power.sel(frequency=slice(4, 12)).sum("frequency") / power.sum("frequency"))

    power = fit.fme.measure(share, "condition")
    np.testing.assert_allclose(power.upper.values.ravel(), expected["upper"], atol=1e-5)
    assert fit.fme.test("condition").method.values.flat[0] == "resampling"


@pytest.mark.parametrize(
    "name", ["format3-windows", "format3-pairs", "format3-coherence", "format3-spline"]
)
def test_other_kinds_of_format_3_open_whole(name):
    fit, expected = opened(name)
    assert fit.format_version == 3
    upper = fit.fme.band("condition").upper.values.ravel()
    np.testing.assert_allclose(upper[:15], expected["upper"], atol=1e-5)
    assert np.isfinite(fit.fme.test("condition").p_value).all()


@pytest.mark.parametrize("name", ["format2", "format3", "format3-windows"])
def test_an_older_fit_is_refused_when_averaged_but_not_when_masked(name):
    fit = opened(name)[0].compute().isel(frequency=slice(2, None))
    dim = max(fit.status.dims, key=fit.sizes.get)
    masked = fit.where(fit.status == 0)
    np.testing.assert_allclose(masked.fme.band().upper, fit.fme.band().upper, 1e-5)
    with pytest.raises(xfme.XfmeError, match="pool"):
        masked.mean(dim).fme.band()
