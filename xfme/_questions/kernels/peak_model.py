"""A log-spectrum as an aperiodic part and one Gaussian peak in each of some bands.

The model is that of Donoghue et al. (2020), Nature Neuroscience 23, 1655. Its power is smoothed by
the tapers' spectral window before it is compared with the data. Many curves are fitted at once, by
Levenberg and Marquardt's method from the best start on a grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from xfme._arrays import Array

_FINE = 2  # points of the model's grid for each Fourier bin
_IN_WINDOW = 0.995  # of the tapers' energy
_ROUNDS = 14
_START_WIDTHS = np.array([0.5, 1, 2])  # times the usual width
_LOG_WIDTH_SD = 0.6  # of the prior about the usual width
_OUTLYING = 4.0  # robust SDs, at which a bin outside the bands has half its weight
_LEAST_SD = 0.02  # of the residuals
_FALSE_PEAKS = 0.02  # the level of the test for a peak


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The model of a log-spectrum at some frequencies, with a peak in each of some bands.

    Its parameters are the offset, the exponent, the log of the knee if there is one, and then the
    centre, the height and the log of the standard deviation of each peak.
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

    def __call__(self, curves: Array) -> Array:
        """Fit log-spectra (curve, frequency), and return their parameters as `describe` does."""
        values = np.full((len(curves), self.n_aperiodic + self.bands.size // 2 * 3), np.nan)
        usable = np.flatnonzero(np.isfinite(curves).all(axis=1) & (np.ptp(curves, axis=1) > 0))
        for start in range(0, len(usable), 64):
            some = usable[start : start + 64]
            values[some] = self.describe(*self.fit(curves[some].astype(float)))
        return values

    def describe(self, parameters: Array, is_absent: Array) -> Array:
        """Convert fitted parameters for reporting, with the knee and the widths in Hz.

        A peak's height is that of all the Gaussians at its centre. The data say how much they rise
        together far better than how two that overlap share it. An absent peak gets NaN for its
        centre and width.
        """
        values = parameters.copy()
        first = self.n_aperiodic
        centre, height, log_width = (parameters[:, first + k :: 3, None] for k in range(3))
        distance = (centre.swapaxes(1, 2) - centre) / np.exp(log_width)
        values[:, first + 1 :: 3] = np.sum(height * np.exp(-(distance**2) / 2), axis=1)
        for logs in (slice(2, first), slice(first + 2, None, 3)):
            values[:, logs] = np.exp(values[:, logs])
        for shape in (first, first + 2):
            values[:, shape::3][is_absent] = np.nan
        return values

    def fit(self, curves: Array) -> tuple[Array, Array]:
        """Fit the model to each curve, and return its parameters and which peaks are absent.

        A peak is absent if noise could have made it. Such a peak is fitted again with the usual
        centre and width, and a height of either sign. That height is about zero on average where
        there is no peak.
        """
        jumps = self._jumps(curves)
        parameters, weights = self._start(curves, jumps)
        is_free = np.ones(parameters.shape, bool)
        parameters, weights = self._refine(curves, jumps, parameters, weights, is_free)
        is_absent = ~self._are_present(curves, parameters, weights)
        if (again := is_absent.any(axis=1)).any():
            for shape in (self.n_aperiodic, self.n_aperiodic + 2):
                is_free[:, shape::3] = ~is_absent
            parameters = np.where(is_free, parameters, self._prior[0])
            some = (part[again] for part in (curves, jumps, parameters, weights, is_free))
            parameters[again] = self._refine(*some)[0]
        return parameters, is_absent

    def curves(self, parameters: Array) -> tuple[Array, Array]:
        """Evaluate the model as the tapers smooth it, with its derivatives by the parameters.

        The results are (curve, frequency) and (curve, parameter, frequency).
        """
        grid, smoothing = self._smoothing
        first = self.n_aperiodic
        offset, exponent = parameters[:, :2].T[..., None]
        slopes = np.ones((*parameters.shape, len(grid)))
        decline = exponent * np.log(grid)
        slopes[:, 1] = -np.log(grid)
        if self.has_knee:
            knee = parameters[:, 2:3]
            decline = np.logaddexp(decline, exponent * knee)
            flat = np.exp(exponent * knee - decline)
            slopes[:, 1] = (flat - 1) * np.log(grid) - flat * knee
            slopes[:, 2] = -flat * exponent
        centre, height, log_width = (parameters[:, first + k :: 3, None] for k in range(3))
        distance = (grid - centre) / np.exp(log_width)
        slopes[:, first + 1 :: 3] = bumps = np.exp(-(distance**2) / 2)
        slopes[:, first::3] = height * bumps * distance / np.exp(log_width)
        slopes[:, first + 2 :: 3] = height * bumps * distance**2
        logs = np.sum(height * bumps, axis=1) - decline
        top = logs.max(axis=1, keepdims=True)
        weighted = (slopes * np.exp(logs - top)[:, None]).reshape(-1, len(grid)) @ smoothing
        weighted = weighted.reshape(*parameters.shape, -1)
        power = weighted[:, 0].clip(1e-300)
        return offset + top + np.log(power), weighted / power[:, None]

    @cached_property
    def _smoothing(self) -> tuple[Array, Array]:
        """A fine grid of frequencies, and the matrix that smooths power on it into the bins."""
        step = self.bin_width / _FINE
        reach = len(self.window) - 1
        places = np.rint((self.frequency - self.frequency.min()) / step).astype(int)
        fine = np.arange(-reach, places.max() + reach + 1)
        matrix = np.append(self.window, 0)[np.minimum(abs(fine[:, None] - places), reach + 1)]
        grid = np.maximum(self.frequency.min() + step * fine, self.bin_width / 2)
        return grid, matrix / matrix.sum(axis=0)

    @cached_property
    def _prior(self) -> tuple[Array, Array, Array, Array]:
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
        usual, precision, lower, upper = np.array(rows, float).T
        return usual, precision, lower, upper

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
        median = scipy.ndimage.median_filter(padded, (1, 2 * reach + 1), mode="nearest")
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
        """Find starting parameters and robust weights for each curve.

        Least absolute deviations find the outlying bins. Each peak in turn then tries a grid of
        centres and widths.
        """
        parameters = np.tile(self._prior[0], (len(curves), 1))
        first = self.n_aperiodic
        linear = [0, 1, *range(first + 1, parameters.shape[1], 3)]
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
            bumps = bumps @ self._smoothing[1]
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
        return parameters.clip(*self._prior[2:]), weights

    def _refine(
        self, curves: Array, jumps: Array, parameters: Array, weights: Array, is_free: Array
    ) -> tuple[Array, Array]:
        """Improve the free parameters by Levenberg-Marquardt steps, with priors and bounds."""
        usual, precision, lower, upper = self._prior
        lower = np.tile(lower, (len(curves), 1))
        first = self.n_aperiodic
        lower[:, first + 1 :: 3][~is_free[:, first::3]] = -np.inf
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
            for current, new in ((parameters, tried), (model, new_model), (slopes, new_slopes)):
                current[change < 0] = new[change < 0]
            damping *= np.where(change < 0, 0.2, 8)[:, None]
        return parameters, weights

    def _are_present(self, curves: Array, parameters: Array, weights: Array) -> Array:
        """Mark the peaks whose height is significantly above zero.

        The t-test allows for correlated bins, and for the search within the band.
        """
        model, slopes = self.curves(parameters)
        first = self.n_aperiodic
        design = slopes[:, [*range(first), *range(first + 1, parameters.shape[1], 3)]]
        weighted = design * weights[:, None]
        solution = _solve(weighted @ design.swapaxes(1, 2), weighted)
        lags = np.rint(abs(self.frequency[:, None] - self.frequency) / self.bin_width).astype(int)
        correlation = np.append(self.autocorrelation, 0)[lags.clip(max=len(self.autocorrelation))]
        covaried = solution @ correlation
        left = weights.sum(axis=1) - np.sum(covaried * design, axis=(1, 2))
        variance = np.sum(weights * (curves - model) ** 2, axis=1) / left.clip(1)
        errors = np.sqrt(variance[:, None] * np.vecdot(covaried, solution)[:, first:])
        df = (left * len(lags) / np.sum(correlation**2) - 2 * len(self.bands)).clip(1)
        resolution = self.bin_width * (2 * self.autocorrelation.sum() - 1)
        looks = 1 + 2 * np.ptp(self.bands, axis=1) / resolution
        critical = -scipy.special.stdtrit(df[:, None], _FALSE_PEAKS / looks)
        return np.asarray(parameters[:, first + 1 :: 3] > np.maximum(critical * errors, 1e-3))


def spectral_window(tapers: Array) -> Array:
    """Return the main lobe of the tapers' mean spectrum, from zero outward on the fine grid."""
    window = np.mean(abs(np.fft.rfft(tapers, _FINE * tapers.shape[1])) ** 2, axis=0)
    share = (2 * np.cumsum(window) - window[0]) / (2 * window.sum() - window[0])
    return np.asarray(window[: min(1 + np.searchsorted(share, _IN_WINDOW), 64 * _FINE)])


def _solve(matrices: Array, right: Array) -> Array:
    """Solve linear systems, with a tiny ridge against singular ones."""
    return np.linalg.solve(matrices + 1e-9 * np.eye(matrices.shape[-1]), right)


def _least_squares(design: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted least-squares estimates and residuals, for each curve's own design."""
    weighted = design * weights[:, None]
    estimates = _solve(weighted @ design.swapaxes(1, 2), weighted @ target[..., None])
    return estimates[..., 0], target - np.sum(estimates * design, axis=1)
