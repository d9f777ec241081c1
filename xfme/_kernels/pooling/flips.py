"""The wild bootstrap: flip the signs of whole subjects' residuals, and estimate again."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from xfme._kernels import Array
from xfme._kernels.pooling.regression import Contrast

N_RESAMPLES = 1024
LEAST_SUBJECTS = 7  # they have 64 flips; with six, only the most extreme of 32 is below 5%
TIE = 1e-4  # statistics this close are equal but for rounding

_LEAST_DF = 2.5  # fewer come from a group of two, whose flips can reject nothing
_BLOCK_VALUES = 2**16  # of estimates at a time, which then stay in the processor's cache
_LEAST_BLOCK = 32


def has_enough_flips(contrast: Contrast) -> bool:
    """Whether resampling can judge this estimate."""
    return bool(contrast.informative.sum() >= LEAST_SUBJECTS and contrast.df >= _LEAST_DF)


def null_models(contrast: Contrast, cells: Array) -> list[Array]:
    """The residuals to flip. The first have the null hypothesis imposed, and give the observed t.

    For a plain or paired mean, flipping them is exact. Otherwise it rejects too often in small
    groups, and flipping the whole fit's residuals does so under a skewed covariate. Both are then
    flipped, and a test takes the larger p-value.
    """
    imposed = contrast.null_residuals(cells)
    return [imposed] if contrast.is_one_sample else [imposed, contrast.free_residuals(cells)]


@lru_cache(maxsize=8)
def signs(n_subjects: int) -> Array:
    """The flips (subject, resample). The first flips nobody.

    Subject g has sign (-1) ** (number of bits that the resample's index shares with a mask of its
    own). The flips therefore form a group, which keeps a test exact with a fixed set of them
    (Hemerik and Goeman 2018). They are all that exist for up to 11 subjects. A subject's signs do
    not depend on how many others there are.
    """
    first = [0, *2 ** np.arange(N_RESAMPLES.bit_length() - 1), N_RESAMPLES - 1]
    others = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(N_RESAMPLES), first))
    masks = np.resize(np.append(first, others), n_subjects)
    is_odd = np.bitwise_count(masks[:, None] & np.arange(N_RESAMPLES)) % 2
    return np.where(is_odd, -1, 1).astype(np.float32)


def resampled(contrast: Contrast, residuals: Array) -> Iterator[tuple[Array, Array]]:
    """Yield estimates and sandwich variances (point, resample), for a few resamples at a time.

    `residuals` is (cell, point). Both results are on a scale of their own, which cancels in a
    t statistic. Few subjects have few distinct flips; see `repeated`.
    """
    model = contrast.model
    n_subjects = int(model.subjects[-1]) + 1
    flips = signs(n_subjects)[model.subjects, : 2 ** min(n_subjects - 1, 30)]
    size = np.abs(residuals).max() * np.abs(contrast.weights).max()
    residuals = residuals / max(size, 1e-300)
    estimate, *pairs = (
        (model.by_subject @ (row[:, None] * residuals)).T.astype(np.float32, "C")
        for row in contrast.refit
    )
    total = (estimate**2 @ contrast.inflation**2).astype(np.float32)[:, None]
    least = 1e-6 * total + 1e-20  # less is rounding
    step = max(_LEAST_BLOCK, _BLOCK_VALUES // len(total))
    for start in range(0, flips.shape[1], step):
        block, variance = flips[:, start : start + step], total
        for first, second in zip(pairs[::2], pairs[1::2], strict=True):
            product = first @ block
            product *= second @ block
            variance = np.add(product, variance, out=product)
        yield estimate @ block, np.maximum(variance, least, out=variance)


def repeated(blocks: list[Array]) -> Array:
    """Join results along resamples, and repeat the distinct flips up to `N_RESAMPLES`."""
    joined = np.concatenate(blocks, axis=-1)
    return np.tile(joined, N_RESAMPLES // joined.shape[-1])
