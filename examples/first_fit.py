"""Fit drifting trials, and see what the drift does to the error bars."""

import xfme

truth = xfme.simulate(n_replicates=128, correlation="serial")
fit = truth.signal.fme.fit(fmax=60)
print(fit.fme.summary())

naive = truth.signal.fme.fit(fmax=60, correlation="independent")
for name, model in (("modelled", fit), ("ignored", naive)):
    band = model.fme.band()
    inside = (band.lower < truth.population) & (truth.population < band.upper)
    print(f"Drift {name}: the band holds the truth at {float(inside.mean()):.0%} of the bins")

fit.fme.plot().figure.savefig("first_fit.png")
