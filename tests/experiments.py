"""Simulated experiments that several test files share."""

import numpy as np
import xarray as xr

import xfme


def experiments(count, effect=0, **options):
    options = {"n_replicates": 128, "n_samples": 128, "batch": {"run": count}} | options
    return xfme.simulate(effect=effect, **options)


def holds(band, truth):
    return (band.lower <= truth) & (truth <= band.upper)


def shifted(x, *dims, spread=1.0):
    """Log-periodograms with a random level, slope and peak for each position along `dims`."""
    spectra, rng = x.fme.periodogram(), np.random.default_rng(1)
    f = spectra.frequency / spectra.frequency.max()
    shapes = xr.concat([1 + 0 * f, np.log(f + 0.06) / 2, np.exp(-200 * (f - 0.15) ** 2)], "shape")
    sizes = {"shape": 3} | {dim: x.sizes[dim] for dim in dims}
    heights = xr.DataArray(rng.normal(size=list(sizes.values())), dims=list(sizes))
    return (spectra + spread * xr.dot(shapes, heights)).assign_attrs(spectra.attrs)
