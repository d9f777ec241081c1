"""The figures of a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._inference.contrasts import At
from xfme._plots import drawing
from xfme._plots.artists import in_microvolts, squeezed
from xfme._plots.limits import CurveSpec
from xfme._plots.panels import Drawn, Placement
from xfme._questions.band import Bands
from xfme._questions.band_power import PowerKind
from xfme._results.view import Baseline, FitView, Scope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """The figures of a fit, as `fit.fme.plot`. Calling it draws `spectrum`.

    Every method takes `ax`, to draw on given axes, or `row`, `col` and `col_wrap`, to spread
    dimensions over panels as xarray does. Without them each unit gets a panel. A method returns
    its Matplotlib axes, or for several panels an object with `fig` and `axs`. Spectra are
    shown in decibels, for electrodes re 1 µV²/Hz. A figure of more than 36 panels is refused before
    anything is loaded.

    A fit with `window=` is drawn as maps over time and frequency, or as lines once one time or
    one frequency is selected. A fit with `pairs=` is drawn as squared coherence, or as one part
    of the coherency after `.sel(part="imag")`.

    Examples
    --------
    >>> fit = xfme.simulate(batch={"channel": 2}).signal.fme.fit()
    >>> fit.fme.plot.spectrum(col="channel").axs.shape
    (1, 2)
    """

    def __init__(self, fit: xr.Dataset, figure: "Callable[..., Figure] | None" = None) -> None:
        self._fit = fit
        self._figure = figure

    def spectrum(
        self,
        *,
        at: At | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
        resolution: float | None = None,
        baseline: Baseline | None = None,
        scope: Scope = "process",
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the population's spectrum, its `band`, and the spread between replicates.

        With a baseline it is the change, marked or outlined where its band excludes zero.

        Parameters
        ----------
        at, level, simultaneous, resolution, baseline
            As for `band`.
        scope
            As for `band`. Under a strong drift, the default band is wide, since it is about the
            process; that of `"recording"` is about the mean of these very replicates.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        view.error_sources(scope)  # a map without a band would not check it
        question = CurveSpec(None, baseline, level, simultaneous, resolution, at, scope)
        return drawing.curves(view, layout, question, log_frequency)

    __call__ = spectrum

    def effect(
        self,
        term: str | None = None,
        *,
        at: At | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
        resolution: float | None = None,
        baseline: Baseline | None = None,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw a term's `band`, marked or outlined where it excludes zero.

        Parameters
        ----------
        term
            A term or a contrast. It may be left out if the formula has only one term.
        at, level, simultaneous, resolution, baseline
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        question = CurveSpec(_named(view, term), baseline, level, simultaneous, resolution, at)
        return drawing.curves(view, layout, question, log_frequency)

    def conditions(
        self,
        term: str | None = None,
        *,
        at: At | None = None,
        baseline: Baseline | None = None,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each condition's or group's own spectrum, on one axis.

        An interaction such as `"condition:group"` gives every combination. Other terms are held
        at their average. Each curve has its own 95% band, and two bands may overlap where the
        curves differ clearly; `effect` shows that. A pooled coherence has such curves only for the
        terms of `pool`'s formula.

        Parameters
        ----------
        term
            A factor or an interaction. It may be left out if the formula has only one term.
        at, baseline
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        question = CurveSpec(_named(view, term), baseline, at=at)
        return drawing.conditions(view, layout, question, log_frequency)

    def band_power(
        self,
        bands: Bands,
        *,
        term: str | None = None,
        at: At | None = None,
        level: float = 0.95,
        baseline: Baseline | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw `band_power` with its limits. For a fit with `window=` these are time courses.

        Parameters
        ----------
        bands
            The lowest and highest frequency of each band, by name.
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, level, baseline
            As for `band`.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.power(view, layout, bands, CurveSpec(term, baseline, level, at=at))

    def course(
        self,
        along: str,
        bands: Bands | None = None,
        *,
        term: str | None = None,
        at: At | None = None,
        reference: float | None = None,
        level: float = 0.95,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the `course` along a variable as a map, outlined where its band excludes zero.

        Named bands are drawn as curves. In a study, each session's own course lies behind them,
        over the range that it covers.

        Parameters
        ----------
        along, bands, term, at, reference, level
            As for `course`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        question = CurveSpec(term, None, level, at=at)
        return drawing.courses(view, layout, along, bands, question, reference, log_frequency)

    def scalp(
        self,
        bands: Bands,
        *,
        term: str | None = None,
        at: At | None = None,
        level: float = 0.95,
        baseline: Baseline | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each band's mean power, or a term's effect on it, on the head. This needs MNE.

        White dots mark the channels in which an effect, or the change from a baseline, is
        significant, allowing for all the channels of that map. A fit with `window=` is averaged
        over its selected times. Positions are the coordinates `channel_x`, `channel_y` and
        `channel_z`, or else come from names of the 10-05 system. Bad channels are left out.

        Parameters
        ----------
        bands
            The lowest and highest frequency of each band, by name.
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, level, baseline
            As for `band`.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.scalp(view, layout, bands, CurveSpec(term, baseline, level, at=at))

    def subjects(
        self,
        bands: Bands,
        term: str | None = None,
        *,
        at: At | None = None,
        kind: PowerKind = "density",
        baseline: Baseline | None = None,
        during: Baseline | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each subject's band power by condition or group, from a pooled fit.

        Lines join one subject's conditions. A covariate gives a scatter plot with the fitted line
        and its pointwise 95% limits; along one of the trials, each subject has a line. Groups in
        the formula get a colour and a line each. A spline or a polynomial is drawn over each
        session's own range, and the fitted one over the range that all of them cover.

        Parameters
        ----------
        bands
            The lowest and highest frequency of each band, by name.
        term
            A factor, a covariate or an interaction. It may be left out if the formula has only
            one term.
        at, baseline
            As for `band`.
        kind, during
            As for `band_power`.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.subjects(
            view, layout, bands, _named(view, term), at, kind, (baseline, during)
        )

    def peaks(
        self,
        peaks: Bands,
        *,
        knee: bool = False,
        at: At | None = None,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the mean spectrum with the model of `parameterize`, and its aperiodic part.

        In a study, subjects' peaks differ in frequency, so the mean's is lower and wider.

        Parameters
        ----------
        peaks, knee
            The model, as for `parameterize`.
        at
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.peaks(view, layout, peaks, knee, at, log_frequency)

    def parameters(
        self,
        peaks: Bands,
        term: str | None = None,
        *,
        knee: bool = False,
        at: At | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each result of `parameterize` on the head, as `scalp` draws band power.

        Parameters
        ----------
        peaks, knee
            The model, as for `parameterize`.
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, level
            As for `band`.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.parameters(view, layout, peaks, knee, CurveSpec(term, None, level, at=at))

    def coherence(
        self,
        term: str | None = None,
        *,
        at: At | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the squared coherence with its band, or its change with a term.

        Parameters
        ----------
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, level, simultaneous
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        if not view.quantity.is_of_pairs or view.component:
            raise XfmeError("Coherence needs a fit with pairs=, with both its parts.")
        question = CurveSpec(term, None, level, simultaneous, at=at)
        return drawing.curves(view, layout, question, log_frequency)

    def phase(
        self,
        *,
        at: At | None = None,
        level: float = 0.95,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the phase of each pair.

        It is faint where the band of the coherence reaches zero.

        Parameters
        ----------
        at, level
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.phase(view, layout, CurveSpec(level=level, at=at), log_frequency)

    def pairs(
        self,
        bands: Bands,
        *,
        term: str | None = None,
        at: At | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each band's mean coherence, or a term's effect on it, as a matrix of channels.

        Dots mark the pairs in which an effect is significant, allowing for all the pairs of
        that matrix. Pairs that were not fitted are grey.

        Parameters
        ----------
        bands
            The lowest and highest frequency of each band, by name.
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, level
            As for `band`.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.pairs(view, layout, bands, CurveSpec(term, None, level, at=at))

    def variance(
        self,
        *,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the random and the noise variance by wavelet scale.

        Parameters
        ----------
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.variance(view, layout)

    def predicted(
        self,
        *,
        relative: bool = True,
        baseline: Baseline | None = None,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each replicate's spectrum as a row of an image.

        More than 1000 replicates are averaged in runs. Those left out are grey. A fit with
        `window=` is averaged over its selected times.

        Parameters
        ----------
        relative
            Whether to subtract the population's spectrum from each.
        baseline
            As for `band`.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.predicted(view, layout, relative, baseline, log_frequency)

    def correlation(
        self,
        *,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the correlation between replicates, of at most 1000 evenly spaced ones.

        Parameters
        ----------
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.correlation(view, layout)

    def overview(
        self,
        term: str | None = None,
        *,
        at: At | None = None,
        y: str | None = None,
        baseline: Baseline | None = None,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the population's spectrum, or a term's `effect`, with one row for each unit.

        A fit with `window=` is averaged over its selected times.

        Parameters
        ----------
        term
            A term or a contrast, to draw its effect in place of the population's value.
        at, baseline
            As for `band`.
        y
            The dimension along the rows; the longest free one unless given.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        view, layout = self._prepare(ax, row, col, col_wrap)
        return drawing.overview(view, layout, CurveSpec(term, baseline, at=at), y, log_frequency)

    def clusters(
        self,
        found: xr.Dataset,
        *,
        level: float = 0.95,
        log_frequency: bool = False,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the effect that `clusters` tested, and outline each significant cluster.

        Each channel is a row of an image. A single one is a line, and a surface has a map for each
        channel. A cluster shows that there is an effect, but not that each of its points has one.

        Parameters
        ----------
        found
            What `clusters` returned for this fit, or for one that this is a selection of.
        level
            The clusters whose p-value is below 1 less this are drawn.
        log_frequency
            Whether the axis of frequency is logarithmic.
        ax, row, col, col_wrap
            The axes to draw on, or the dimensions to spread over panels.
        """
        layout = Placement(ax, row, col, col_wrap, self._figure)
        return drawing.clusters(squeezed(self._fit), layout, found, level, log_frequency)

    def _prepare(
        self, ax: "Axes | None", row: str | None, col: str | None, col_wrap: int | None
    ) -> tuple[FitView, Placement]:
        return in_microvolts(squeezed(self._fit)), Placement(ax, row, col, col_wrap, self._figure)


def plot(fit: xr.Dataset) -> Plots:
    """Return the figures of a fit, as `fit.fme.plot` does."""
    return Plots(fit)


def _named(view: FitView, term: str | None) -> str:
    """The term that is given, the one that is selected, or else the formula's only one."""
    if term is not None:
        return term
    if "term" in view.fit.coords and view.fit["term"].size == 1:
        return str(view.fit["term"].item())
    families = list(dict.fromkeys(view.families.values()))
    if len(families) != 1:
        raise XfmeError(f"Name the term to draw; this fit's formula has {listed(families)}.")
    return families[0]
