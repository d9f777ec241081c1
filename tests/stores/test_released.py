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
    assert np.isfinite(fit.fme.pool("session").fme.test("condition").p_value)


@pytest.mark.parametrize("name", ["format2", "format2-study", "format2-windows", "format2-pairs"])
def test_a_fit_of_format_2_opens_whole(name):
    fit, expected = opened(name)
    estimate = fit.fme.band("condition").estimate.values.ravel()
    np.testing.assert_allclose(estimate[:15], expected["estimate"], atol=1e-5)
    adjust = "resample" if name.endswith("study") else "holm"
    assert np.isfinite(fit.fme.test("condition", adjust=adjust).p_value).all()
