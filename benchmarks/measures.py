"""How often intervals of regions, relative power and ratios hold: python benchmarks/measures.py"""

import numpy as np
import xarray as xr
from harness import print_table, runs_from_command_line
from signals import SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, trials

import xfme

BATCH = 25
ALPHA = {"alpha": (8, 13)}


def ratio(curves: xr.DataArray) -> xr.DataArray:
    theta, beta = (np.exp(curves.sel(frequency=slice(*ends))) for ends in ((4, 8), (13, 30)))
    return np.log(theta.mean("frequency") / beta.mean("frequency"))


def covered(rng: np.random.Generator, labels: np.ndarray, n_subjects: int) -> list[float]:
    """The condition has no effect. Three channels share nine tenths of their variance."""
    size = (BATCH, n_subjects, len(labels))
    block = np.cumsum(np.diff(labels, prepend=0) != 0)
    jumps = Shape(0.3, 0.1, 0.5).draw(rng, (*size[:2], block.max() + 1))
    shape = USUAL.plus(SUBJECT_SPREAD.draw(rng, (*size[:2], 1))).plus(TRIAL_SPREAD.draw(rng, size))
    if block.max() < 10:
        shape = shape.plus(Shape(*(part[..., block] for part in jumps)))
    shared, *own = (trials(shape, rng, "run", "subject") for _ in range(4))
    x = xr.concat([3 * shared + one for one in own], "channel").assign_attrs(shared.attrs)
    x = x.assign_coords(k=("replicate", labels), channel=list("abc"))
    fit = xfme.fit(x, formula="k", n_tapers=3, fmin=1, fmax=45, predict=False)
    fit = fit.fme.pool("subject") if n_subjects > 1 else fit
    one = fit.sel(channel="a")
    results = (
        fit.fme.combine(channel={"all": list("abc")}).fme.band_power(ALPHA, "k"),
        one.fme.band_power(ALPHA, "k", kind="relative"),
        one.fme.measure(ratio, "k"),
        one.fme.band_power(ALPHA, "k", kind="absolute"),
    )
    return [float(((own.lower < 0) & (own.upper > 0)).mean()) for own in results]


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    rng = np.random.default_rng(0)
    uneven = np.arange(100) % 10 == 5
    rows = []
    for name, case in {
        "one recording, 8 blocks that jump": (np.arange(96) // 12 % 2, 1),
        "one recording, 10 trials against 90": (uneven, 1),
        "12 subjects, 10 trials against 90": (uneven, 12),
    }.items():
        shares = np.mean([covered(rng, *case) for _ in range(max(count // BATCH, 1))], axis=0)
        rows.append((name, *(f"{share:.1%}" for share in shares)))
    header = ("design", "region", "relative", "ratio", "absolute")
    print_table(f"Coverage in {count} runs", header, rows)
