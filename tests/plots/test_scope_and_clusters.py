"""The band of one recording, and the figure of a cluster test."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xfme

DB = 10 / np.log(10)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_spectrum_with_the_band_of_the_recording(x):
    fit = x[0].fme.fit()
    ax = fit.fme.plot.spectrum(scope="recording")
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    band = fit.fme.band(scope="recording")
    np.testing.assert_allclose(
        [edge.min(), edge.max()], [DB * band.lower.min(), DB * band.upper.max()]
    )
    assert "of this recording" in ax.collections[0].get_label()
    for other, scope in (
        (x.rename(channel="day").fme.fit().fme.pool("day"), "recording"),
        (fit, "trial"),
    ):
        with pytest.raises(xfme.XfmeError, match="scope"):
            other.fme.plot.spectrum(scope=scope)
