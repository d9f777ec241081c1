"""The tests that users would otherwise run: MNE's cluster test, and max-t."""

import mne
import numpy as np
import scipy

from xfme._inference.kernels.wild_bootstrap import Lattice, largest

N_RESAMPLES = 1024


def cluster_p(curves: np.ndarray, second: np.ndarray | None = None, **options: object) -> float:
    """MNE's smallest cluster p-value, for curves (subject, frequency[, channel])."""
    options |= {"n_permutations": N_RESAMPLES, "seed": 0}
    if second is None:
        result = mne.stats.permutation_cluster_1samp_test(curves, **options)
    else:
        result = mne.stats.permutation_cluster_test([curves[second], curves[~second]], **options)
    return float(result[2].min(initial=1))


def max_t_p(curves: np.ndarray) -> float:
    """MNE's smallest p-value of max-t, which it has for one sample only."""
    flat = curves.reshape(len(curves), -1)
    return float(mne.stats.permutation_t_test(flat, N_RESAMPLES, seed=0)[1].min())


def _at_once(
    curves: np.ndarray, second: np.ndarray | None, links: list[list[int]]
) -> tuple[float, float]:
    """The same two tests with all permutations at once, which is twenty times as fast.

    One sample's signs are flipped. Two groups' labels are permuted, and their clusters are of F.
    """
    n = len(curves)
    rng = np.random.default_rng(0)
    flat = curves.reshape(n, -1).astype("float32")
    df = n - 1 - (second is not None)
    if second is None:
        weights = np.vstack([np.ones(n), rng.choice([-1, 1], (N_RESAMPLES - 1, n))])
    else:
        flat = flat - flat.mean(axis=0)
        weights = np.tile(second - second.mean(), (N_RESAMPLES, 1))
        weights[1:] = rng.permuted(weights[1:], axis=1)
    weights = (weights / np.linalg.norm(weights[0])).astype("float32")
    r = (flat / np.linalg.norm(flat, axis=0)).T @ weights.T
    t = r * np.sqrt(df / (1 - r**2))
    # F over the critical t passes that same threshold where F passes its own.
    summed = t if second is None else t**2 / np.float32(scipy.stats.t.isf(0.025, df))
    by_channel = summed.reshape(curves.shape[1], -1, N_RESAMPLES).swapaxes(0, 1)
    lattice = Lattice((curves.shape[1],))
    found = lattice.components([lattice.strips(one, df, whole=True) for one in by_channel], links)
    mass = largest(found.mass, found.resample, N_RESAMPLES)
    peak = np.abs(t).max(axis=0)
    return np.mean(mass >= mass[0] * (1 - 1e-5)), np.mean(peak >= peak[0] * (1 - 1e-5))


def peers(
    curves: np.ndarray, second: np.ndarray | None, adjacency: np.ndarray | None, check: bool
) -> tuple[float, float]:
    """The p-values of both tests. With `check`, they are held against MNE's own functions."""
    links = [] if adjacency is None else np.argwhere(np.triu(adjacency, 1)).tolist()
    ours = _at_once(curves, second, links)
    if check:
        sparse = None if adjacency is None else scipy.sparse.csr_array(adjacency)
        theirs = [cluster_p(curves.astype(float), second, adjacency=sparse)]
        theirs += [max_t_p(curves.astype(float))] if second is None else []
        for one, other in zip(ours, theirs, strict=False):
            assert abs(one - other) < 0.005 + 4 * np.sqrt(one / N_RESAMPLES), (one, other)
    return ours


def repeated_measures_p(curves: np.ndarray) -> float:
    """The cluster test of the repeated-measures F, for curves (subject, level, frequency).

    Each subject's levels are permuted among themselves, which keeps the level exactly.
    """
    (n, k, _) = curves.shape
    rng = np.random.default_rng(0)
    centered = (curves - curves.mean(axis=1, keepdims=True)).astype("float32")
    order = rng.permuted(np.tile(np.arange(k), (N_RESAMPLES, n, 1)), axis=2)
    order[0] = np.arange(k)
    member = (order[:, None] == np.arange(k)[:, None, None]).astype("float32")
    between = np.sum((member.reshape(N_RESAMPLES, k, -1) @ centered.reshape(n * k, -1)) ** 2, 1) / n
    f = (n - 1) * between / (np.sum(centered**2, axis=(0, 1)) - between)
    beyond = f > scipy.stats.f.isf(0.05, k - 1, (k - 1) * (n - 1))
    label, count = scipy.ndimage.label(beyond, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    mass = np.append(0, scipy.ndimage.sum_labels(f, label, np.arange(1, count + 1)))[label].max(1)
    return float(np.mean(mass >= mass[0] * (1 - 1e-5)))
