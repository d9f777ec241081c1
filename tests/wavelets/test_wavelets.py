import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from literal import paper_matrix

import xfme


def identity(n):
    return xr.DataArray(np.eye(n), dims=("curve", "frequency"))


@given(st.integers(1, 400), st.sampled_from(["sym6", "haar", "db2", "db10", "coif3", "sym20"]))
@example(1023, "sym6")
@example(41, "sym6")
def test_orthonormal_and_invertible_at_every_length(n, wavelet):
    matrix = identity(n).fme.dwt(wavelet=wavelet)
    np.testing.assert_allclose(matrix.values @ matrix.values.T, np.eye(n), atol=1e-9)
    np.testing.assert_allclose(matrix.fme.idwt(), np.eye(n), atol=1e-9)


@pytest.mark.parametrize("n", [2, 24, 63, 96, 256, 768])
def test_periodic_is_orthonormal(n):
    matrix = identity(n).fme.dwt(boundary="periodic")
    np.testing.assert_allclose(matrix.values @ matrix.values.T, np.eye(n), atol=1e-9)
    np.testing.assert_allclose(matrix.fme.idwt(), np.eye(n), atol=1e-9)


def test_periodic_is_pywavelets():
    ours = identity(64).fme.dwt(wavelet="db6", boundary="periodic")
    np.testing.assert_allclose(ours.T, paper_matrix(64), atol=1e-12)
    assert list(ours.scale[:5]) == [-1, 0, 1, 1, 2]
    assert list(ours.location[:5]) == [0, 0, 0, 1, 0]
    with pytest.raises(xfme.XfmeError, match="interval"):
        identity(255).fme.dwt(boundary="periodic")


@pytest.mark.parametrize("n", [127, 299, 383, 1023])
def test_cubics_need_four_coefficients_and_a_constant_one(n):
    powers = xr.DataArray(
        np.linspace(0, 1, n) ** np.arange(4)[:, None], dims=("power", "frequency")
    )
    coefficients = powers.fme.dwt().values
    np.testing.assert_allclose(coefficients[:, 4:], 0, atol=1e-9)
    np.testing.assert_allclose(coefficients[0], np.sqrt(n) * np.eye(n)[0], atol=1e-9)


def test_round_trips_restore_the_labels(x):
    spectra = x.fme.periodogram()
    xr.testing.assert_allclose(x.fme.dwt().fme.idwt(), spectra)
    assert x.fme.dwt().fme.idwt().attrs == spectra.attrs
    xr.testing.assert_allclose((2 * x.fme.dwt(dim="time", wavelet="db4")).fme.idwt(), 2 * x)


def test_some_of_the_coefficients_are_refused(x):
    with pytest.raises(xfme.XfmeError, match="All 63 coefficients"):
        x.fme.dwt().isel(coefficient=slice(40)).fme.idwt()
