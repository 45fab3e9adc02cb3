"""Small skies of several frequencies, for the tests of what users look at."""

from functools import cache
from itertools import product

import brute
import numpy as np

import qmlinfer

GHZ = np.array([30.0, 70, 100, 150, 220, 350])


def mixing(count):
    ghz = np.geomspace(GHZ[0], GHZ[-1], count)
    return {"dust": (ghz / 200) ** 2, "sync": (ghz / 50) ** -2.5}


def components(count, lmax, stokes, foregrounds=1.0):
    """The spectra of every pair of maps, for the CMB and for each foreground."""
    cmb = brute.toy_spectra(lmax, stokes)
    slope = np.maximum(np.arange(lmax + 1), 1.0) ** -0.5
    parts = {"cmb": (np.ones(count), cmb)}
    for name, amounts in mixing(count).items():
        parts[name] = (
            amounts,
            {k: foregrounds * cl * slope * (k[0] == k[1]) for k, cl in cmb.items()},
        )
    pairs = list(product(cmb, range(count), range(count)))
    return {
        name: {f"{k}:m{i}:m{j}": a[i] * a[j] * cl[k] for k, i, j in pairs if k[0] != k[1] or i <= j}
        for name, (a, cl) in parts.items()
    }


def spectra(count, lmax, stokes, foregrounds=1.0):
    parts = components(count, lmax, stokes, foregrounds)
    return {name: sum(part[name] for part in parts.values()) for name in parts["cmb"]}


def observations(count, lmax, stokes, *, nside=4, rms=3.0, foregrounds=1.0, seed=0, mask=None):
    """Maps of one simulated sky, each with its own beam, noise and mask."""
    empty = {
        f"m{i}": qmlinfer.Observation(
            np.zeros((stokes, 12 * nside**2)),
            noise=qmlinfer.WhiteNoise(rms * (1 + 0.2 * i)),
            mask=qmlinfer.galactic_cut(nside, 10 + 8 * (i % 2)) if mask is None else mask,
            beam=np.r_[qmlinfer.gaussian_beam(2400 / nside * (1 - 0.04 * i), lmax), 0],
            frequency_ghz=ghz,
        )
        for i, ghz in enumerate(np.geomspace(GHZ[0], GHZ[-1], count))
    }
    sky = qmlinfer.simulate(empty, spectra(count, lmax, stokes, foregrounds), lmax=lmax, rng=seed)
    return {name: obs.with_maps(sky[name]) for name, obs in empty.items()}


@cache
def compression(count=4, stokes=2, rms=3.0, sums=False, **options):
    """With `sums`, the rows are spectra of the three sums along the components."""
    if sums:
        options["directions"] = [np.ones(count), *mixing(count).values()]
    maps = observations(count, 9, stokes, rms=rms)
    return qmlinfer.compress(maps, spectra(count, 9, stokes), lmax=9, **options)
