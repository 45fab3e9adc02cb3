"""r from five bands with foregrounds: ``python -m benchmarks.foregrounds``.

`coverage` calibrates r on Gaussian foregrounds, `pysm` finds its bias on realistic ones, and
`posterior` times a chain with many foreground and instrument parameters.
"""

import time
import warnings
from functools import cache

import healpy as hp
import numpy as np
from scipy.special import chdtrc

import qmlinfer
from qmlinfer import Normal, Uniform
from qmlinfer.io.public import fetch

from .harness import print_sections, table

ELL = np.arange(200)
# GHz, and uK arcmin in Q and U: a satellite like LiteBIRD, with neighbouring bands merged.
DEPTHS = {40: 25.0, 85: 5.0, 140: 3.0, 220: 4.5, 340: 13.0}
CUT = 20  # degrees
DRIFT = 0.3  # sigma from fiducial to best fit; the default takes several times the rounds
R = 0.01
POOR_FIT = 1e-4  # the chance below which `fit` warns
H_OVER_K = 0.0479924  # K / GHz
PARAMS = {
    "r": Uniform(0, 0.2, ref=R),
    "BBdust": Uniform(0, 300, ref=30),
    "BBsync": Uniform(0, 30, ref=2),
    "BBbetadust": Uniform(1, 2, ref=1.54),
    "BBbetasync": Uniform(-4, -2, ref=-3.0),
}
# What a user would also free on a real sky.
SHAPES = {
    "BBalphadust": Uniform(-3, 2),
    "BBalphasync": Uniform(-3, 2),
    "EEtoBB_dust": Uniform(0.1, 20, ref=2),
    "EEtoBB_sync": Uniform(0.1, 20, ref=2),
    "BBdustsynccorr": Uniform(-1, 1),
}
DECORRELATION = {name: Uniform(0.9, 1, ref=0.9999) for name in ("delta_dust", "delta_sync")}


@cache
def _camb_spectra():
    model = qmlinfer.Model(qmlinfer.CAMB(lens_potential_accuracy=0), {"r": Uniform(0, 1)})
    return model.spectra({"r": 0}, 24), model.spectra({"r": 0.1}, 24)


def tensors(params):
    """CAMB's lensed EE and BB, taken as linear in r between 0 and 0.1."""
    without, full = _camb_spectra()
    return {x: without[x] + params["r"] / 0.1 * (full[x] - without[x]) for x in ("EE", "BB")}


def beam(lmax):
    """Return a cosine that reaches zero just above `lmax`, so that no power is left out."""
    return np.r_[np.cos(np.pi / 2 * np.arange(lmax + 1) / (lmax + 1)), 0]


def satellite(nside, lmax):
    """Return blank Q and U maps of the bands, by name."""
    pixel = hp.nside2resol(nside, arcmin=True)
    return {
        f"f{ghz}": qmlinfer.Observation(
            np.zeros((2, 12 * nside**2)),
            mask=qmlinfer.galactic_cut(nside, CUT),
            noise=qmlinfer.WhiteNoise(depth / pixel),
            beam=beam(lmax),
            pixel_window=False,
            frequency_ghz=ghz,
        )
        for ghz, depth in DEPTHS.items()
    }


def coverage(quick):
    """Calibrate five parameters on skies whose foregrounds are Gaussian, as the model has them."""
    lmax = 6
    estimator = qmlinfer.Estimator(satellite(4, lmax), lmax=lmax)
    estimator.tolerance = DRIFT
    result = qmlinfer.calibrate(
        estimator,
        qmlinfer.Model(tensors, PARAMS, foregrounds=["dust", "sync"]),
        likelihoods=["chi2", "hamimeche_lewis"],
        skies=10 if quick else 200,
        surrogate=False,
        max_points=4096,
        seed=1,
    )
    header, *rows = result.rows()
    return f"{result.skies} skies; {result.settings}\n\n{table(header, rows)}"


def pysm(quick):
    """Fit Gaussian CMB and noise, added to one Galaxy that is not Gaussian."""
    nside, lmax, skies = (4, 6, 4) if quick else (8, 12, 30)
    cases = [(0, {}), (0.01, {}), (0.05, {}), (0.05, DECORRELATION)]
    maps = satellite(nside, lmax)
    rows = []
    for scatter, more in cases[:1] if quick else cases:
        model = qmlinfer.Model(tensors, PARAMS | SHAPES | more, foregrounds=["dust", "sync"])
        clean = model.spectra({"BBdust": 0, "BBsync": 0}, lmax, maps=maps)
        stacks = qmlinfer.simulate(maps, clean, lmax=lmax, rng=1, size=skies)
        for name, foreground in galaxy(nside, lmax, scatter).items():
            stacks[name] += foreground
        with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
            rows.append([scatter, "free" if more else "none", *_judge(maps, stacks, model, lmax)])
    header = ["rms of beta_dust", "decorrelation", "fiducial's drift", "mean r", "sigma"]
    header += ["bias / sigma", "scatter / sigma", "chi^2 / dof", "poor fits", "failed nulls"]
    return table(header, rows)


def _judge(maps, stacks, model, lmax):
    """Fit each sky with the first one's iterated fiducial, and return a row of the table."""
    first = {name: obs.with_maps(stacks[name][0]) for name, obs in maps.items()}
    estimator = qmlinfer.Estimator(first, lmax=lmax)
    guide = qmlinfer.fit(estimator, model, tolerance=DRIFT)
    compressions = estimator.compress_many(guide.compression.fiducial, stacks)
    fits = [qmlinfer.fit(each, model, start=guide.best_fit) for each in compressions]
    nulls = [qmlinfer.null_tests(fit.compression, fit.spectra) for fit in fits]
    r = np.array([fit.best_fit["r"] for fit in fits])
    sigma = np.mean([fit.sigma["r"] for fit in fits])
    chi2 = np.array([fit.chi2 for fit in fits])
    scatter = r.std(ddof=1) / sigma
    return [
        f"{guide.rounds[-1].drift:.2f}",
        f"{r.mean():.4f}",
        f"{sigma:.4f}",
        f"{(r.mean() - R) / sigma:+.2f} +- {scatter / np.sqrt(len(r)):.2f}",
        f"{scatter:.2f}",
        f"{chi2.mean():.0f} / {guide.dof}",
        f"{np.sum(chdtrc(guide.dof, chi2) < POOR_FIT)} of {len(r)}",
        f"{sum(bool(each.suspects) for each in nulls)} of {len(r)}",
    ]


def galaxy(nside, lmax, scatter):
    """Return PySM's dust and synchrotron as each band sees them, in uK_CMB.

    The dust's index varies over the sky with this rms, and the synchrotron's with twice as much.
    """
    dust = hp.read_map(fetch("pysm/check1therm_353p0_64.fits"), field=(1, 2), dtype=float)
    sync = hp.read_map(fetch("pysm/check2synch_30p0_64.fits"), field=(1, 2), dtype=float)
    rng = np.random.default_rng(2)
    beta_dust = PARAMS["BBbetadust"].ref + scatter * _pattern(rng)
    beta_sync = PARAMS["BBbetasync"].ref + 2 * scatter * _pattern(rng)
    maps = {}
    for ghz in DEPTHS:
        planck = np.expm1(H_OVER_K * 353 / 19.6) / np.expm1(H_OVER_K * ghz / 19.6)
        sky = dust * planck * (ghz / 353) ** (beta_dust + 1) + sync * (ghz / 30) ** beta_sync
        u = H_OVER_K * ghz / 2.7255
        sky *= np.expm1(u) ** 2 / (u**2 * np.exp(u))  # from uK_RJ
        sky *= qmlinfer.galactic_cut(64, CUT)  # or so wide a beam would spread the plane
        alm = [hp.almxfl(each, beam(lmax)) for each in hp.map2alm_spin(sky, 2, lmax)]
        maps[f"f{ghz}"] = np.array(hp.alm2map_spin(alm, nside, 2, lmax))
    return maps


def _pattern(rng):
    """Return a Gaussian map of Nside 64 with unit variance, and C_l ~ l^-2 from l = 1 to 30."""
    noise = rng.standard_normal(12 * 64**2)
    alm = hp.almxfl(hp.map2alm(noise, lmax=30), np.r_[0, 1 / np.arange(1, 31)])
    pattern = hp.alm2map(alm, 64)
    return pattern / pattern.std()


def reionised(params):
    """A bump in EE that grows and moves with tau, and BB that is linear in r."""
    tau = params["tau"]
    bump = 12 * tau**2 * np.exp(-((ELL / (1 + 60 * tau ** (2 / 3))) ** 2))
    return {"EE": bump + 2e-4, "BB": 2e-6 + params["r"] * (bump / 50 + 2e-4)}


def posterior(quick):
    """Time 20 parameters: six maps, of which five have a calibration and an angle."""
    count = 3 if quick else 6
    nside = 4
    lmax = 3 * nside - 1
    params = {
        "tau": Uniform(0.02, 0.1, ref=0.055),
        "r": Uniform(0, 0.2, ref=0.02),
        "BBdust": Uniform(0, 30, ref=5),
        "BBalphadust": Uniform(-1.5, 0.5),
        "BBbetadust": Uniform(1, 2),
        "EEtoBB_dust": Uniform(0.5, 4),
        "BBsync": Uniform(0, 20, ref=2),
        "BBalphasync": Uniform(-2, 0.5),
        "BBbetasync": Uniform(-4, -2),
        "BBdustsynccorr": Uniform(-1, 1),
    }
    for i in range(1, count):
        params |= {f"cal_m{i}": Normal(1, 0.02), f"angle_m{i}": Normal(0, 1)}
    model = qmlinfer.Model(reionised, params, foregrounds=["dust", "sync"])
    empty = {
        f"m{i}": qmlinfer.Observation(
            np.zeros((2, 12 * nside**2)),
            noise=qmlinfer.WhiteNoise(0.003 * nside),
            mask=qmlinfer.galactic_cut(nside, 20),
            beam=np.r_[qmlinfer.gaussian_beam(2400 / nside, lmax), 0],
            frequency_ghz=ghz,
        )
        for i, ghz in enumerate(np.geomspace(30, 350, count))
    }
    sky = qmlinfer.simulate(empty, model.spectra({}, lmax, maps=empty), lmax=lmax, rng=0)
    maps = {name: obs.with_maps(sky[name]) for name, obs in empty.items()}

    start = time.process_time()
    fit = qmlinfer.fit(qmlinfer.Estimator(maps, lmax=lmax), model)
    rows = [["fit", fit.converged, f"{fit.iterations} rounds", _seconds_since(start)]]
    for kind in qmlinfer.ChiSquared, qmlinfer.HamimecheLewis:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
            chain = qmlinfer.sample(kind(fit.compression), model, start=fit, seed=1, surrogate=True)
        steps = f"{chain.diagnostics['steps']} steps"
        rows.append([kind.__name__, chain.converged, steps, _seconds_since(start)])
    return table(["stage", "converged", "length", "CPU seconds"], rows)


def _seconds_since(start):
    return f"{time.process_time() - start:.0f}"


if __name__ == "__main__":
    print_sections(__doc__, [coverage, pysm], [posterior])
