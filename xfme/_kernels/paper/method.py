"""The paper's estimate and its baseline, as methods that give the fields of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xfme._kernels.fitting import stages
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.results import UnitFit, assemble_fit
from xfme._kernels.fitting.stages import Effects, Model, Piece
from xfme._kernels.fitting.status import Kind
from xfme._kernels.inference.uncertainty import LeadingResiduals
from xfme._kernels.model.design import Replicates
from xfme._kernels.model.reml import Columns, Reml
from xfme._kernels.model.selection import Selection, select
from xfme._kernels.model.structures import Structure
from xfme._kernels.paper import estimation
from xfme._kernels.paper.estimation import PaperOptions


@dataclass(frozen=True)
class PaperMethod:
    """Section 3 of the paper, or the `baseline` of its section 6. Both take a unit whole."""

    options: PaperOptions
    baseline: bool

    def __call__(
        self, pieces: Sequence[Piece], replicates: Replicates, estimator: Estimator
    ) -> tuple[UnitFit, list[Effects]]:
        (piece,), options, basis = pieces, self.options, estimator.basis
        design = stages.prepare(stages.usable(piece, replicates), replicates)
        moments = stages.summarize(piece, design)
        selection = select([moments], design, estimator.representation.noise, basis)
        noise, scale = selection.noise, basis.scale
        offset = options.offset * np.sqrt(len(noise)) * (scale < 0)
        y = np.ascontiguousarray((piece.y[design.valid] - offset).T)
        structure: Structure
        if self.baseline:
            smooth = estimation.smooth_each(y, noise, scale, estimator.q, options)
            mean, structure, converged = smooth.mean(axis=1), design.independent, True
            random = estimation.variance_components(y - mean[:, None], noise)[0]
            kind, index = Kind.INDEPENDENT, np.flatnonzero(smooth.any(axis=1))
            values = (smooth - mean[:, None])[index]
        else:
            is_known = estimator.correlation == "known"
            known = stages.known_structure(design, estimator) if is_known else None
            z = y.mean(axis=1) / np.sqrt(noise / design.n)
            keep = estimation.nonzero_means(z, scale, estimator.q, options)
            mean, random, structure, converged = estimation.iterate(y, noise, keep, options, known)
            kind, index = Kind.KNOWN if known else Kind.UNSTRUCTURED, np.flatnonzero(random)
            residual = y[index] - mean[index, None]
            values = estimation.random_effects(residual, noise[index], random[index], structure)
        effects = Effects(index, np.zeros((len(piece.y), len(index)), piece.y.dtype))
        effects.values[design.valid] = values.T

        chosen = np.flatnonzero(random)
        selection = Selection.of(selection.moments, noise, selection.kurtosis, random > 0, design.n)
        leading = LeadingResiduals.of(stages.take_leading(piece, design, selection), design)
        fit = Reml(structure, random[selection.informative], 0, converged)
        model = Model(design, selection, kind, fit, leading)
        columns = Columns(stages.residual_rows(piece, design, chosen), design.x, noise[chosen])
        batches = []
        if len(chosen):
            batches.append(stages.estimate_batch(chosen, columns, random[chosen], model)[0])
        return assemble_fit(model, [batches], replicates, estimator, mean + offset), [effects]
