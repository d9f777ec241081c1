"""Smoothing, clusters and family-wise p-values on grids of one and two axes."""

import numpy as np
import pytest
from mne.stats import combine_adjacency, permutation_cluster_1samp_test
from scipy import ndimage, sparse, stats

from xfme._inference.kernels.averages import half_widths, light_smoothing, smoothing
from xfme._inference.kernels.cluster_test import adjacency, find_clusters, find_strips
from xfme._inference.kernels.multiplicity import family_p_values
from xfme._inference.kernels.wild_bootstrap import CurveTest, Flips, Lattice, p_value
from xfme._study.kernels.regression import regression

SHAPES = [(40,), (6, 9)]


def mean_of(y):
    model = regression(np.arange(len(y))[:, None], np.isfinite(y[:, 0]))
    return model.contributions(np.ones((1, 1)), np.nan_to_num(y)[:, None])


def smooth_noise(rng, shape, *sizes):
    values = ndimage.gaussian_filter(
        rng.normal(size=(*sizes, *shape)), 1, axes=range(-len(shape), 0)
    )
    return values.reshape(*sizes, -1) / values.std()


@pytest.mark.parametrize("shape", [*SHAPES, (1,), (2,), (1, 5), (3, 1)])
def test_averages_run_from_the_points_to_their_mean(shape):
    y = np.random.default_rng(0).normal(size=shape)
    own = smoothing(shape, (*half_widths(shape), light_smoothing(shape)))
    parts = np.split(own.weights @ y.ravel(), own.edges[1:-1])
    np.testing.assert_allclose(parts[0], y.ravel())
    np.testing.assert_allclose(parts[-2], y.mean())
    sums = np.stack([y, np.ones(shape)])
    for axis in np.flatnonzero(np.array(shape) > 2):
        sums = ndimage.correlate1d(sums, [1, 2, 1], axis + 1, mode="constant")
    np.testing.assert_allclose(parts[-1], (sums[0] / sums[1]).ravel())
    equal = np.full((own.edges[-1], 1), 4, np.float32)
    np.testing.assert_allclose(own.pseudo_t(equal.copy(), equal), 2, 1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_clusters_over_channels_are_mnes(shape):
    y = smooth_noise(np.random.default_rng(0), shape, 9, 4) + 0.3
    links, lattice = [[0, 1], [1, 3]], Lattice(shape)
    channels = sparse.coo_array(([1] * 4, ([0, 1, 1, 3], [1, 0, 3, 1])), (4, 4))
    t, masks, _, _ = permutation_cluster_1samp_test(
        y.reshape(9, -1),
        stats.t.isf(0.025, 8),
        n_permutations=2,
        adjacency=combine_adjacency(channels, *shape),
        verbose=False,
    )
    units = [lattice.strips(row[:, None], 8, whole=True) for row in t.reshape(4, -1)]
    found = lattice.components(units, links)
    label = lattice.painted(units, found.member + 1).ravel()
    assert len(found.mass) == len(masks) > 1
    for mask in masks:
        (number,) = set(label[mask])
        assert (found.sign * found.mass)[number - 1] == pytest.approx(t[mask].sum())


@pytest.mark.parametrize("shape", SHAPES)
def test_of_all_flips_of_a_sample_exactly_the_level_is_rejected(shape):
    """Under the null hypothesis they are equally likely, so this needs no simulation."""
    y, test = smooth_noise(np.random.default_rng(0), shape, 2, 7), CurveTest(shape)
    alone, family, clusters = [], [], []
    for flip in np.ndindex((1,) + (2,) * 6):
        units = [mean_of(unit * (1 - 2 * np.array(flip))[:, None]) for unit in y]
        maxima = np.array([test.maxima(unit, Flips()) for unit in units])
        alone.append(p_value(maxima[0], test.weights)[0])
        family.append(family_p_values(test.weights, np.zeros(2), np.ones(2), maxima).min())
        found = find_clusters(
            [find_strips(unit, shape, Flips()) for unit in units], [[0, 1]], shape
        )
        clusters.append(found.p_value.min(initial=1))
    for p_values in (alone, family, clusters):
        np.testing.assert_allclose(np.sort(p_values)[:3] * 64, [1, 2, 3])


def test_an_effect_is_found_beside_points_of_far_larger_variance():
    y, test = np.random.default_rng(0).normal(size=(20, 10, 64)), CurveTest((64,))
    y[..., 8:12] = 0.1 * (y[..., 8:12] + 2)
    p_values = [p_value(test.maxima(mean_of(unit), Flips()), test.weights)[0] for unit in y]
    assert np.mean(np.array(p_values) < 0.05) > 0.8


@pytest.mark.parametrize("shape", SHAPES)
def test_units_with_fewer_flips_and_large_families_give_the_same_clusters(shape, monkeypatch):
    y = smooth_noise(np.random.default_rng(1), shape, 3, 10)
    y[:, :, 20:24] += 3
    y[1, 7:] = np.nan
    units = [find_strips(mean_of(unit), shape, Flips()) for unit in y]
    expected = find_clusters([*units, None], [[0, 1], [1, 2], [2, 3]], shape)
    assert expected.p_value[0] < 0.01
    assert expected.label[:, 21].tolist() == [1, 1, 1, 0]
    monkeypatch.setattr("xfme._inference.kernels.cluster_test._STRIPS_AT_ONCE", 50)
    in_parts = find_clusters(units, [[0, 1], [1, 2]], shape)
    np.testing.assert_array_equal(in_parts.p_value, expected.p_value)


def test_neighbours_on_a_grid_a_probe_and_shared_sites():
    grid = adjacency(np.argwhere(np.ones((5, 5, 1))).astype(float))
    assert np.flatnonzero(grid[12]).tolist() == [6, 7, 8, 11, 13, 16, 17, 18]
    probe = np.outer(np.repeat(np.arange(12), 2), [0, 0, 1e-4])
    probe[0] = np.nan
    marked = adjacency(probe)
    assert np.flatnonzero(marked[12]).tolist() == [10, 11, 13, 14, 15]
    assert not marked[0].any()
