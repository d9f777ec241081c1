"""A log-spectrum as an aperiodic part and one peak in each of some bands.

A peak lies between two shapes: the Gaussian in the logs of Donoghue et al. (2020), Nature
Neuroscience 23, 1655, and the resonance of a damped oscillator that is added to the background.
The model's power is smoothed by the tapers' spectral window before it is compared with the data.
Many curves are fitted at once, by Levenberg and Marquardt's method from the best start on a grid.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from xfme._arrays import Array

Sparse: TypeAlias = "scipy.sparse.csr_array"

_FINE = 2  # points of the model's grid for each Fourier bin
_IN_WINDOW = 0.995  # of the tapers' energy
_BATCH = 4096  # bins of all the curves that are fitted at once, which then stay in the cache
_ROUNDS = 14
_START_WIDTHS = np.array([0.5, 1, 2])  # times the usual width
_LOG_WIDTH_SD = 0.6  # of the prior about the usual width
_BLEND_SD = 1.0  # of the prior about one half
_TILT_SD = 0.5  # of the prior about zero
_HALF_WIDTH = np.sqrt(2 * np.log(2))  # of a Gaussian at half its height, in SDs
_OUTLYING = 4.0  # robust SDs, at which a bin outside the bands has half its weight
_LEAST_SD = 0.02  # of the residuals
_FALSE_PEAKS = 0.02  # the level of the test for a peak


class _Decline(NamedTuple):
    """How far the aperiodic part lies below the offset, with its derivatives."""

    value: Array
    by_parameters: list[Array]  # by the exponent, and by the log of the knee if there is one
    by_frequency: Array


class _Peaks(NamedTuple):
    """What the peaks add to the log-spectrum, with derivatives, as (curve, peak, frequency)."""

    value: Array
    by_own: list[Array]  # by centre, height and log width, and then by any blend and tilt
    by_aperiodic: list[Array]  # as in `_Decline`; Gaussians have none


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The model of a log-spectrum at some frequencies, with a peak in each of some bands.

    Its parameters are the offset, the exponent, the log of the knee if there is one, and then the
    centre, the height and the log of the width of each peak. That much describes Gaussians. The
    blend and the tilt of each peak may follow, which shape its flanks and are not reported.

    A blend of 0 is a Gaussian, and 1 a resonance. The tilt is a power of the frequency that
    multiplies the resonance: 0 for an oscillator's position, and 2 for its velocity.
    """

    frequency: Array
    bands: Array  # (peak, 2)
    has_knee: bool
    bin_width: float
    window: Array  # the tapers' spectral window, from `spectral_window`
    autocorrelation: Array  # of the noise, by lag

    @property
    def n_aperiodic(self) -> int:
        """The number of aperiodic parameters: offset, exponent, and perhaps a knee."""
        return 2 + self.has_knee

    @property
    def n_reported(self) -> int:
        """The number of parameters without the blends and the tilts."""
        return self.n_aperiodic + 3 * len(self.bands)

    @property
    def centres(self) -> slice:
        """The places of the peaks' centres among the parameters."""
        return slice(self.n_aperiodic, self.n_reported, 3)

    @property
    def heights(self) -> slice:
        """The places of the peaks' heights."""
        return slice(self.n_aperiodic + 1, self.n_reported, 3)

    @property
    def widths(self) -> slice:
        """The places of the logs of the peaks' widths."""
        return slice(self.n_aperiodic + 2, self.n_reported, 3)

    @property
    def blends(self) -> slice:
        """The places of the peaks' blends."""
        return slice(self.n_reported, None, 2)

    @property
    def tilts(self) -> slice:
        """The places of the peaks' tilts."""
        return slice(self.n_reported + 1, None, 2)

    def __call__(self, curves: Array) -> Array:
        """Fit log-spectra (curve, frequency), and return their parameters as `describe` does."""
        values = np.full((len(curves), self.n_reported), np.nan)
        usable = np.flatnonzero(np.isfinite(curves).all(axis=1) & (np.ptp(curves, axis=1) > 0))
        size = max(_BATCH // len(self.frequency), 1)
        for start in range(0, len(usable), size):
            some = usable[start : start + size]
            values[some] = self.describe(*self.fit(curves[some].astype(float)))
        return values

    def describe(self, parameters: Array, is_absent: Array) -> Array:
        """Convert fitted parameters for reporting, with the knee and the widths in Hz.

        A peak's height is that of all the peaks at its centre. The data say how much they rise
        together far better than how two that overlap share it. An absent peak gets NaN for its
        centre and width.
        """
        values = parameters[:, : self.n_reported].copy()
        at_centres = self._peaks(parameters, parameters[:, None, self.centres])
        values[:, self.heights] = at_centres.value.sum(axis=1)
        for logs in (slice(2, self.n_aperiodic), self.widths):
            values[:, logs] = np.exp(values[:, logs])
        for shape in (self.centres, self.widths):
            values[:, shape][is_absent] = np.nan
        return values

    def fit(self, curves: Array) -> tuple[Array, Array]:
        """Fit the model to each curve, and return its parameters and which peaks are absent.

        Gaussians are fitted first. A peak is absent if noise could have made it. It then stays a
        Gaussian, with the usual centre and width and a height of either sign, which is about zero
        on average where there is no peak. Only the other peaks get flanks. If those were free from
        the start, they could stand in for a bend in the background.
        """
        jumps = self._jumps(curves)
        gaussians, weights = self._start(curves, jumps)
        is_free = np.ones(gaussians.shape, bool)
        gaussians, weights = self._refine(curves, jumps, gaussians, weights, is_free)
        is_absent = ~self._are_present(curves, gaussians, weights)
        if not len(self.bands):
            return gaussians, is_absent
        parameters = np.pad(gaussians, ((0, 0), (0, 2 * len(self.bands))))
        is_free = np.ones(parameters.shape, bool)
        for shape in (self.centres, self.widths, self.blends, self.tilts):
            is_free[:, shape] = ~is_absent
        parameters = np.where(is_free, parameters, self._prior[0])
        parameters[:, self.blends] = 0
        return self._refine(curves, jumps, parameters, weights, is_free)[0], is_absent

    def curves(self, parameters: Array) -> tuple[Array, Array]:
        """Evaluate the model as the tapers smooth it, with its derivatives by the parameters.

        The results are (curve, frequency) and (curve, parameter, frequency).
        """
        grid, smoothing = self._smoothing
        decline = self._decline(parameters, grid)
        peaks = self._peaks(parameters, grid)
        slopes = np.ones((*parameters.shape, len(grid)))
        for place, slope in enumerate(decline.by_parameters, 1):
            slopes[:, place, None] = -slope
        for place, slope in enumerate(peaks.by_aperiodic, 1):
            slopes[:, place] += slope.sum(axis=1)
        own = (self.centres, self.heights, self.widths, self.blends, self.tilts)
        for places, slope in zip(own, peaks.by_own, strict=False):
            slopes[:, places] = slope
        logs = peaks.value.sum(axis=1) - decline.value[:, 0]
        top = logs.max(axis=1, keepdims=True)
        slopes *= np.exp(logs - top)[:, None]
        weighted = _times(smoothing, slopes)
        power = weighted[:, 0].clip(1e-300)
        return parameters[:, :1] + top + np.log(power), weighted / power[:, None]

    def _decline(self, parameters: Array, frequency: Array) -> _Decline:
        """Evaluate the aperiodic part at frequencies that broadcast to (curve, 1, 1)."""
        exponent = parameters[:, 1, None, None]
        logs = np.log(frequency)
        if not self.has_knee:
            return _Decline(exponent * logs, [logs], exponent / frequency)
        knee = parameters[:, 2, None, None]
        value = np.logaddexp(exponent * logs, exponent * knee)
        flat = np.exp(exponent * knee - value)
        by_parameters = [(1 - flat) * logs + flat * knee, flat * exponent]
        return _Decline(value, by_parameters, (1 - flat) * exponent / frequency)

    def _peaks(self, parameters: Array, frequency: Array) -> _Peaks:
        """Evaluate each peak as a Gaussian, or with a blend as partly a resonance.

        Both shapes have the same height, and about the same width at half of it.
        """
        gaussian = self._gaussians(parameters, frequency)
        if parameters.shape[1] == self.n_reported:
            return gaussian
        blend = parameters[:, self.blends, None]
        resonance = self._resonances(parameters, frequency)
        *shared, by_tilt = resonance.by_own
        by_blend = resonance.value - gaussian.value
        pairs = zip(gaussian.by_own, shared, strict=True)
        mixed = [first + blend * (second - first) for first, second in pairs]
        return _Peaks(
            gaussian.value + blend * by_blend,
            [*mixed, by_blend, blend * by_tilt],
            [blend * slope for slope in resonance.by_aperiodic],
        )

    def _gaussians(self, parameters: Array, frequency: Array) -> _Peaks:
        """Evaluate each peak as a Gaussian in the logs."""
        width = np.exp(parameters[:, self.widths, None])
        distance = (frequency - parameters[:, self.centres, None]) / width
        bell = np.exp(-0.5 * distance**2)
        value = parameters[:, self.heights, None] * bell
        flank = value * distance
        return _Peaks(value, [flank / width, bell, flank * distance], [])

    def _resonances(self, parameters: Array, frequency: Array) -> _Peaks:
        """Evaluate each peak as the log of one plus an oscillator's power over the background's.

        That power is proportional to `f**tilt / ((f**2 - centre**2)**2 + damping * f**2)`. The
        derivatives are by centre, height, log width and tilt.
        """
        centre = parameters[:, self.centres, None]
        tilt = parameters[:, self.tilts, None]
        gain = np.exp(parameters[:, self.heights, None].clip(0))
        damping = (2 * _HALF_WIDTH * np.exp(parameters[:, self.widths, None])) ** 2 / np.sqrt(gain)
        detuning = frequency**2 - centre**2
        response = 1 / (detuning**2 + damping * frequency**2)
        here = self._decline(parameters, frequency)
        there = self._decline(parameters, centre)
        log_distance = np.log(frequency) - np.log(centre)
        shape = damping * centre**2 * response  # 1 at the centre
        shape *= np.exp(here.value - there.value + tilt * log_distance)
        ratio = 1 + (gain - 1) * shape
        by_gain = shape / ratio
        share = (gain - 1) * by_gain  # the derivative by the log of the oscillator's power
        pull = share * response * detuning
        by_centre = share * ((2 - tilt) / centre - there.by_frequency) + 4 * centre * pull
        by_log_width = 2 * pull * detuning
        by_height = gain * by_gain - by_log_width / 4
        pairs = zip(here.by_parameters, there.by_parameters, strict=True)
        return _Peaks(
            np.log(ratio),
            [by_centre, by_height, by_log_width, share * log_distance],
            [share * (own - at_centre) for own, at_centre in pairs],
        )

    @cached_property
    def _bins(self) -> Array:
        """The number of Fourier bins from the lowest frequency to each."""
        return np.rint((self.frequency - self.frequency.min()) / self.bin_width).astype(int)

    @cached_property
    def _smoothing(self) -> tuple[Array, Sparse]:
        """A fine grid of frequencies, and the matrix (bin, grid) that smooths power on it."""
        window = self.window / (2 * self.window.sum() - self.window[0])
        matrix = _convolution(window, _FINE * self._bins)
        steps = np.arange(matrix.shape[1]) - (len(self.window) - 1)
        grid = self.frequency.min() + steps * self.bin_width / _FINE
        return np.maximum(grid, self.bin_width / 2), matrix

    @cached_property
    def _correlation(self) -> Sparse:
        """The noise's correlation between the bins."""
        matrix = _convolution(self.autocorrelation, self._bins)
        return matrix[:, self._bins + len(self.autocorrelation) - 1]

    @cached_property
    def _prior(self) -> Array:
        """Each parameter's usual value, the precision of a weak prior about it, and its limits."""
        lowest, highest = np.log([self.frequency.min(), self.frequency.max()])
        rows: list[tuple[float, ...]] = [(0, 0, -np.inf, np.inf), (1, 0, -10, 10)]
        rows += [(lowest, 0.25, lowest - 3, highest)] if self.has_knee else []
        for low, high in self.bands:
            usual = np.log((high - low) / 6)
            rows.append(((low + high) / 2, (3 / (high - low)) ** 2, low, high))
            rows.append((0, 0, 0, 30))
            least = min(usual, np.log(self.bin_width / 2))
            rows.append((usual, _LOG_WIDTH_SD**-2, least, usual + np.log(3)))
        rows += [(0.5, _BLEND_SD**-2, 0, 1), (0, _TILT_SD**-2, -2, 2)] * len(self.bands)
        return np.array(rows, float).T

    @cached_property
    def _in_band(self) -> Array:
        """Marks the frequencies that lie in some peak's band."""
        low, high = self.bands.T[..., None]
        return np.asarray(((self.frequency >= low) & (self.frequency <= high)).any(axis=0))

    def _jumps(self, curves: Array) -> Array:
        """Return each bin's distance from a running median, which is zero on a steady slope.

        The low end is padded with its own value, so that a steep start is no jump. The flat high
        end is mirrored, so that a line there is one.
        """
        order = np.argsort(self.frequency)
        reach = len(self.frequency) // 4
        padded = np.pad(curves[:, order], ((0, 0), (0, reach)), "reflect")
        # SciPy's fast running median is only for arrays of one dimension.
        running = partial(scipy.ndimage.median_filter, size=2 * reach + 1, mode="nearest")
        median = np.apply_along_axis(running, 1, padded)
        return np.asarray(abs(curves - median[:, np.argsort(order)]))

    def _weights(self, residuals: Array, jumps: Array) -> Array:
        """Return robust weights for the bins, near zero for a line or notch outside the bands.

        Such a bin is far both from the model and from its neighbours. If only the distance from
        the model counted, the lowest bins could all be dropped, and they determine the slope.
        """
        sd = np.maximum(1.4826 * np.median(abs(residuals), axis=1, keepdims=True), _LEAST_SD)
        distance = np.minimum(abs(residuals), jumps) / (_OUTLYING * sd)
        return np.where(self._in_band, 1, 1 / (1 + distance**6))

    def _start(self, curves: Array, jumps: Array) -> tuple[Array, Array]:
        """Find starting Gaussians and robust weights for each curve.

        Least absolute deviations find the outlying bins. Each peak in turn then tries a grid of
        centres and widths.
        """
        usual, _, lower, upper = self._prior[:, : self.n_reported]
        parameters = np.tile(usual, (len(curves), 1))
        first = self.n_aperiodic
        linear = np.r_[0, 1, self.heights]
        model, slopes = self.curves(parameters[:1])
        design = np.repeat(slopes[:, linear], len(curves), axis=0)
        target = curves - model
        weights = np.ones(curves.shape)
        for _ in range(8):
            residuals = _least_squares(design, target, weights)[1]
            weights = 1 / np.maximum(abs(residuals), _LEAST_SD)
        weights = self._weights(residuals, jumps)
        for peak, (low, high) in enumerate(self.bands):
            centres = np.linspace(low, high, 13)[1:-1]
            widths = (high - low) / 6 * _START_WIDTHS
            centre, width = (part.ravel() for part in np.meshgrid(centres, widths))
            bumps = np.exp(-(((self._smoothing[0] - centre[:, None]) / width[:, None]) ** 2) / 2)
            bumps = _times(self._smoothing[1], bumps)
            others = np.delete(design, 2 + peak, axis=1)
            residuals = _least_squares(others, target, weights)[1]
            weighted = others * weights[:, None]
            shared = weighted @ bumps.T
            explained = np.sum(shared * _solve(weighted @ others.swapaxes(1, 2), shared), axis=1)
            sizes = np.sqrt(np.maximum(weights @ bumps.T**2 - explained, 1e-12))
            best = np.argmax((residuals * weights) @ bumps.T / sizes, axis=1)
            parameters[:, first + 3 * peak] = centre[best]
            design[:, 2 + peak] = bumps[best]
            parameters[:, first + 3 * peak + 2] = np.log(width[best])
        parameters[:, linear] += _least_squares(design, target, weights)[0]
        return parameters.clip(lower, upper), weights

    def _refine(
        self, curves: Array, jumps: Array, parameters: Array, weights: Array, is_free: Array
    ) -> tuple[Array, Array]:
        """Improve the free parameters by Levenberg-Marquardt steps, with priors and bounds."""
        usual, precision, lower, upper = self._prior[:, : parameters.shape[1]]
        lower = np.tile(lower, (len(curves), 1))
        lower[:, self.heights][~is_free[:, self.centres]] = -np.inf
        damping = np.full((len(curves), 1), 1e-2)
        model, slopes = self.curves(parameters)
        one = np.eye(len(usual))
        redundancy = 2 * self.autocorrelation.sum() - 1
        for number in range(_ROUNDS):
            if 2 <= number < _ROUNDS - 4:
                weights = self._weights(curves - model, jumps)
            squares = np.sum(weights * (curves - model) ** 2, axis=1, keepdims=True)
            penalty = precision * redundancy * squares / weights.sum(axis=1, keepdims=True)
            weighted = slopes * weights[:, None]
            gradient = np.vecdot(weighted, (curves - model)[:, None]) - penalty * (
                parameters - usual
            )
            is_held = np.where(gradient < 0, parameters <= lower, parameters >= upper) | ~is_free
            normal = weighted @ slopes.swapaxes(1, 2) + penalty[..., None] * one
            normal *= ~is_held[..., None] * ~is_held[:, None] * (1 + damping[..., None] * one)
            step = _solve(normal, (gradient * ~is_held)[..., None])[..., 0]
            tried = (parameters + step).clip(lower, upper)
            new_model, new_slopes = self.curves(tried)
            change = np.sum(weights * (curves - new_model) ** 2, axis=1) - squares[:, 0]
            change += np.sum(penalty * ((tried - usual) ** 2 - (parameters - usual) ** 2), axis=1)
            # Near the optimum, rounding would decide, and the result depend on the signal's unit.
            is_taken = change < 1e-10 * squares[:, 0]
            for current, new in ((parameters, tried), (model, new_model), (slopes, new_slopes)):
                current[is_taken] = new[is_taken]
            damping *= np.where(is_taken, 0.2, 8)[:, None]
        return parameters, weights

    def _are_present(self, curves: Array, parameters: Array, weights: Array) -> Array:
        """Mark the peaks whose height is significantly above zero.

        The t-test allows for correlated bins, and for the search within the band.
        """
        model, slopes = self.curves(parameters)
        first = self.n_aperiodic
        design = slopes[:, np.r_[:first, self.heights]]
        weighted = design * weights[:, None]
        solution = _solve(weighted @ design.swapaxes(1, 2), weighted)
        covaried = _times(self._correlation, solution)
        left = weights.sum(axis=1) - np.sum(covaried * design, axis=(1, 2))
        variance = np.sum(weights * (curves - model) ** 2, axis=1) / left.clip(1)
        errors = np.sqrt(variance[:, None] * np.vecdot(covaried, solution)[:, first:])
        independent = len(self.frequency) / np.sum(self._correlation.data**2)
        df = (left * independent - 2 * len(self.bands)).clip(1)
        resolution = self.bin_width * (2 * self.autocorrelation.sum() - 1)
        looks = 1 + 2 * np.ptp(self.bands, axis=1) / resolution
        critical = -scipy.special.stdtrit(df[:, None], _FALSE_PEAKS / looks)
        return np.asarray(parameters[:, self.heights] > np.maximum(critical * errors, 1e-3))


def spectral_window(tapers: Array) -> Array:
    """Return the main lobe of the tapers' mean spectrum, from zero outward on the fine grid."""
    window = np.mean(abs(np.fft.rfft(tapers, _FINE * tapers.shape[1])) ** 2, axis=0)
    share = (2 * np.cumsum(window) - window[0]) / (2 * window.sum() - window[0])
    return np.asarray(window[: min(1 + np.searchsorted(share, _IN_WINDOW), 64 * _FINE)])


def _convolution(kernel: Array, places: Array) -> Sparse:
    """Return a row for each place, with a symmetric kernel that is given from its middle outward.

    The columns begin one reach of the kernel before the place 0.
    """
    both_sides = np.r_[kernel[:0:-1], kernel]
    columns = places[:, None] + np.arange(len(both_sides))
    starts = len(both_sides) * np.arange(len(places) + 1)
    return scipy.sparse.csr_array((np.tile(both_sides, len(places)), columns.ravel(), starts))


def _times(matrix: Sparse, values: Array) -> Array:
    """Apply a matrix to the last axis of the values."""
    product = matrix @ values.reshape(-1, values.shape[-1]).T
    return np.ascontiguousarray(product.T).reshape(*values.shape[:-1], -1)


def _solve(matrices: Array, right: Array) -> Array:
    """Solve linear systems, with a tiny ridge against singular ones."""
    return np.linalg.solve(matrices + 1e-9 * np.eye(matrices.shape[-1]), right)


def _least_squares(design: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted least-squares estimates and residuals, for each curve's own design."""
    weighted = design * weights[:, None]
    estimates = _solve(weighted @ design.swapaxes(1, 2), weighted @ target[..., None])
    return estimates[..., 0], target - np.sum(estimates * design, axis=1)
