"""Real data: a day of seismic noise at Albuquerque, less the instrument's response.

The recording is of station IU.ANMO of the Global Seismograph Network (IRIS/USGS), as the IRIS Data
Management Center served it. It is read from the package ObsPy, which ships it: pip install obspy.
"""

from importlib.metadata import distribution

import numpy as np
import obspy
import xarray as xr
from obspy.signal.spectral_estimation import get_nhnm, get_nlnm

import xfme

folder = distribution("obspy").locate_file("obspy/signal/tests/data")
(trace,) = obspy.read(f"{folder}/IUANMO.seed")
stations = obspy.read_inventory(f"{folder}/IUANMO.xml")
response = stations.get_response(trace.id, trace.stats.starttime)

start = np.datetime64(trace.stats.starttime.datetime)
dates = start + (trace.times() * 1e6).astype("timedelta64[us]")
counts = xr.DataArray(trace.data, {"time": dates}, attrs={"units": "counts"})
spectra = counts.fme.segment(duration="20min").fme.periodogram(
    detrend="linear", fmin=0.005, fmax=0.4
)

# A response multiplies the spectrum, so it is taken from the log.
gain = response.get_evalresp_response_for_frequencies(spectra.frequency.values, output="ACC")
ground = (spectra - np.log(abs(gain) ** 2)).assign_attrs(units="log((m/s^2)^2/Hz)")
fit = xfme.fit(ground, outliers="exclude")
print(fit.fme.summary())

# The mean of this very day is known far better than that of days like it.
microseisms = {"primary": (0.05, 0.1), "secondary": (0.1, 0.3)}
for scope in ("recording", "process"):
    power = fit.fme.band_power(microseisms, scope=scope)[["estimate", "lower", "upper"]]
    print(f"\nIn decibels, for the {scope}:")
    print((power * 10 / np.log(10)).reset_coords(drop=True).to_dataframe().round(1))

ax = fit.fme.plot.spectrum(scope="recording", log_frequency=True)
for period, level in (get_nlnm(), get_nhnm()):
    ax.plot(1 / period, level, color="0.6", linewidth=2, zorder=0)
ax.set(title=f"{trace.id}, between Peterson's low and high noise models", ylim=(-195, -75))
ax.figure.savefig("seismic_noise.png")
