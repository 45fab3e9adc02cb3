"""From high resolution to low."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg

from .._types import Array
from ..errors import ConvergenceError, InputError, warn
from ..linalg import potrf
from ..resources import require_memory, serial_blas
from .arrays import as_floats, as_number, broadcast
from .beams import gaussian_beam, pixel_window
from .gram import gram_matrix
from .matrices import BlockMatrix
from .modes import lmax_of, per_mode, sum_over_m
from .noise import DenseNoise, Noise, WhiteNoise
from .observation import Observation
from .sphere import Sphere


def downgrade(
    obs: Observation,
    nside: int,
    *,
    fwhm_arcmin: float,
    threshold: float | None = None,
    add_rms: ArrayLike | None = None,
    rng: np.random.Generator | int = 0,
) -> Observation:
    """Bring an observation to a lower Nside, with its mask, beam, noise and templates.

    The masked pixels are never read: they are filled with a smooth continuation of the rest.
    The result has a Gaussian beam, its own pixel window, and no power above l = 3 Nside - 1.

    Parameters
    ----------
    fwhm_arcmin
        The beam of the result, which replaces that of `obs`. About three pixels is usual.
    threshold
        A pixel is kept if at least this share of its beam falls on observed sky. The default
        is 0.9 for T, and 0.99 for Q and U, where the fill turns E into B.
    add_rms
        White noise in uK per new pixel, drawn and added, since smoothed noise alone is singular.
        The default is a tenth of the smoothed noise. The noise that results is dense, unless
        the smoothed noise has under 1% of this one's power.
    rng
        A generator or a seed for that noise. Each channel needs its own.
    """
    if obs.nside is None or not isinstance(nside, int | np.integer) or not 1 <= nside <= obs.nside:
        raise InputError(
            f"cannot downgrade {obs!r} to Nside {nside}: it needs a finer HEALPix map."
        )
    obs.require_plain("downgrade")
    fwhm_arcmin = as_number(fwhm_arcmin, "fwhm_arcmin", "arcmin")
    if threshold is not None and not 0 < threshold <= 1:
        raise InputError(f"the mask threshold must be above 0 and at most 1, not {threshold}.")
    lmax = 3 * nside - 1
    coarse = Sphere.from_nside(nside)
    beam = np.array([gaussian_beam(fwhm_arcmin, lmax, p) for p in (False, True)])
    rows = [int(field != "T") for field in obs.fields]
    window = np.array([beam[p] * pixel_window(nside, lmax, bool(p)) for p in rows])
    smoothing = _smoothing(obs, window, fwhm_arcmin)

    area = 4 * np.pi / obs.sphere.npix
    kernel = area * per_mode(beam[0] * pixel_window(nside, lmax))
    hidden = coarse.synthesis(kernel * obs.sphere.adjoint(1.0 * ~obs.mask[:, None], lmax))[:, 0]
    least = np.array([[threshold or (0.9 if field == "T" else 0.99)] for field in obs.fields])
    mask = hidden <= 1 - least + 1e-9
    if not mask.any(axis=1).all():
        raise InputError(
            f"no pixel of Nside {nside} has {least.max():.0%} of its beam on observed sky. Lower "
            "the threshold, or use a higher Nside and a narrower beam."
        )

    power = area * obs.covariance.diagonal().sum(axis=1) / obs.mask.sum(axis=1)
    if add_rms is None:
        add_rms = 0.1 * np.sqrt(power * np.sum(smoothing**2, axis=1) / (4 * np.pi))[:, None]
    rms = broadcast(as_floats(add_rms, "add_rms", "uK"), mask.shape, "add_rms")
    if not np.all(rms[mask] > 0):
        raise InputError(f"add_rms must be positive, not {rms[mask].min()}.")
    noise: Noise = WhiteNoise(rms)
    if needs_dense_noise(obs, nside, mask, rms):
        noise = DenseNoise(_smoothed_noise(obs, coarse, mask, smoothing) + np.diag(rms[mask] ** 2))

    maps, *templates = (
        coarse.synthesis(smoothing * _filled_alm(obs.sphere, obs.mask, obs.fields, source, lmax))
        for source in [obs.maps, *obs.templates]
    )
    rng = np.random.default_rng(rng)
    white = rng.standard_normal(maps.shape)
    result = Observation(
        maps + rms * white,
        mask=mask,
        noise=noise,
        beam=np.pad(beam, ((0, 0), (0, 1))),
        templates=np.reshape(templates, (-1, *mask.shape)),
    )
    result.tracer = obs.tracer
    result.draws = obs.draws | {float(white[0, 0])}
    if obs.stokes != "T" and not obs.mask[-2:].all():
        _check_leak(obs, result, smoothing[-2:], rng)
    return result


def _check_leak(
    fine: Observation, coarse: Observation, smoothing: Array, rng: np.random.Generator
) -> None:
    """Warn if the fill would bias B, by trying it on pure E with the map's own spectrum."""
    assert fine.nside is not None
    mask = fine.mask[-2:]
    area = 4 * np.pi / fine.sphere.npix
    lmax = lmax_of(smoothing)
    top = max(min(2 * fine.nside, 1500), lmax_of(smoothing))
    e_power = sum_over_m((area * fine.sphere.adjoint(fine.maps[-2:], top)[0]) ** 2)
    noise_power = area * fine.covariance.diagonal()[-2:].mean()
    cl = np.maximum(e_power / (2 * np.arange(top + 1) + 1) - noise_power, 0) / mask.mean()
    alm = np.outer([1, 0], per_mode(np.sqrt(cl)) * rng.standard_normal((top + 1) ** 2))
    filled = _filled_alm(fine.sphere, mask, "EB", fine.sphere.synthesis(alm), lmax)
    error = coarse.sphere.synthesis(smoothing * (filled - alm[:, : filled.shape[1]]))

    # The false B on the kept pixels, as a chi-squared against the noise and so a shift in sigma.
    weighted = coarse.covariance.inverse().apply(np.pad(error, ((len(coarse.mask) - 2, 0), (0, 0))))
    shift = np.vdot(error, weighted[-2:]) / 2 / np.sqrt(coarse.mask[-2:].sum())
    if shift > 0.5:
        warn(
            f"filling the mask turns E into B, which may bias BB by up to {shift:.2g} sigma. "
            "Raise the threshold or the new Nside, fill small holes first, or leave BB out."
        )


def needs_dense_noise(obs: Observation, nside: int, mask: Array, add_rms: Array | None) -> bool:
    """Tell whether the downgraded noise is dense, and refuse it if it would not fit in memory.

    It is, unless the noise of `obs` has under 1% of the power of that added within the `mask`.
    """
    variance = obs.covariance.diagonal().sum(axis=1) / obs.mask.sum(axis=1)
    averaged = variance[:, None] * 12 * nside**2 / obs.sphere.npix
    if add_rms is not None and not np.any((averaged > 0.01 * add_rms**2) & mask):
        return False
    modes = len(obs.fields) * (3 * nside) ** 2
    pixels = int(mask.sum())
    require_memory(
        8 * (modes**2 + 3 * modes * pixels + 5 * pixels**2),
        f"the dense noise covariance at Nside {nside}",
        "Give the estimator the sharp map itself, with lmax_signal where its sky ends: the cost "
        "then follows lmax. Or lower the Nside, or raise add_rms until it swamps the noise.",
    )
    return True


def _smoothing(obs: Observation, window: Array, fwhm_arcmin: float) -> Array:
    """Return the factor on each mode that turns the window of `obs` into `window`."""
    old = obs.transfer(window.shape[1] - 1).T
    old[:, :2] = np.where(old[:, :2] > 0, old[:, :2], 1)
    if (sharper := np.argwhere(window > 1.01 * old + 1e-12)).size:
        raise InputError(
            f"a beam of {fwhm_arcmin} arcmin is sharper than the map's own at l = "
            f"{sharper[0, 1]}. Raise fwhm_arcmin, or lower the Nside."
        )
    return per_mode(np.divide(window, old, out=np.zeros_like(old), where=old > 0))


def _roughness(fields: str, lmax: int) -> Array:
    """Return D, the penalty on each mode of the fill, shape (fields, modes).

    It is the inverse of a scale-invariant spectrum. Its level leaves the spectrum unbiased in
    simulations with Planck's mask: ten times more loses power, and ten times less gains it.
    B is held far lower than E, as on the sky, so that the fill makes little of it.
    The monopole and dipole are free, so they pass through unchanged however large they are.
    """
    ell = np.arange(lmax + 1)
    penalty = np.where(ell < 2, 0, 0.1 * ell * (ell + 1) / (lmax * (lmax + 1)))
    rows = {"T": penalty, "E": np.maximum(penalty, 1e-3), "B": 1e3 * np.maximum(penalty, 1e-3)}
    return per_mode(np.array([rows[field] for field in fields]))


def _filled_alm(sphere: Sphere, mask: Array, fields: str, maps: Array, lmax: int) -> Array:
    """Return the harmonics of `maps` with the mask filled: (1 + D) (Y^T M Y + D)^-1 Y^T M x."""
    weight = mask * (4 * np.pi / sphere.npix)
    penalty = _roughness(fields, lmax)

    def normal(alm: Array) -> Array:
        alm = alm.reshape(penalty.shape)
        return (sphere.adjoint(weight * sphere.synthesis(alm), lmax) + penalty * alm).ravel()

    target = sphere.adjoint(weight * maps, lmax).ravel()
    with serial_blas():
        operator = LinearOperator((target.size,) * 2, normal, dtype=float)
        alm, failed = cg(operator, target, rtol=1e-11, maxiter=5000)
    if failed:
        raise ConvergenceError("filling the mask did not converge: too little sky is observed.")
    return (1 + penalty) * alm.reshape(penalty.shape)


def _smoothed_noise(obs: Observation, coarse: Sphere, mask: Array, smoothing: Array) -> Array:
    """Return the covariance that the noise of `obs` has after filling and smoothing."""
    size = smoothing.size
    assert coarse.nside is not None
    lmax = 3 * coarse.nside - 1
    area = 4 * np.pi / obs.sphere.npix
    penalty = _roughness(obs.fields, lmax).T.ravel()
    normal = gram_matrix(obs.sphere, BlockMatrix.from_diagonal(obs.mask, np.array(area)), lmax)
    normal[np.diag_indices(size)] += penalty
    output = coarse.harmonics(mask, lmax).reshape(size, -1)
    output *= (area * smoothing.T.ravel() * (1 + penalty))[:, None]
    factor, failed = potrf(normal.T)
    if failed:
        raise InputError("the mask cannot be filled: too little sky is observed.")
    output = scipy.linalg.cho_solve((factor, True), output)
    del normal, factor
    return output.T @ gram_matrix(obs.sphere, obs.covariance, lmax) @ output
