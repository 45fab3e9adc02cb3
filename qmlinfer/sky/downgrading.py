"""From high resolution to low."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg

from .._types import Array
from ..errors import ConvergenceError, InputError
from ..resources import require_memory, serial_blas
from ..storage import fingerprint
from .beams import gaussian_beam, pixel_window
from .gram import gram_matrix
from .matrices import BlockMatrix
from .modes import per_mode
from .noise import DenseNoise, Noise, WhiteNoise, broadcast
from .observation import Observation
from .sphere import Sphere


def downgrade(
    obs: Observation,
    nside: int,
    *,
    fwhm_arcmin: float,
    threshold: float = 0.9,
    add_rms: ArrayLike | None = None,
    rng: np.random.Generator | int | None = None,
) -> Observation:
    """Bring an observation to a lower Nside, with its mask, beam, noise and templates.

    The masked pixels are never read: they are filled with a smooth continuation of the rest.
    The result has a Gaussian beam, its own pixel window, and no power above l = 3 Nside - 1.

    Parameters
    ----------
    fwhm_arcmin
        The beam of the result, which replaces that of `obs`. About three pixels is usual.
    threshold
        A pixel is kept if at least this share of its beam falls on observed sky.
    add_rms
        White noise in uK per new pixel, drawn and added, since smoothed noise alone is singular.
        The default is a tenth of the smoothed noise. The noise that results is dense, unless
        the smoothed noise has under 1% of this one's power.
    rng
        A generator or a seed for that noise; by default it is seeded from the map.
    """
    if obs.nside is None or not 1 <= nside <= obs.nside:
        raise InputError(
            f"cannot downgrade {obs!r} to Nside {nside}: it needs a finer HEALPix map."
        )
    if not 0 < threshold <= 1:
        raise InputError(f"the mask threshold must be above 0 and at most 1, not {threshold}.")
    lmax, coarse = 3 * nside - 1, Sphere.from_nside(nside)
    beam = np.array([gaussian_beam(fwhm_arcmin, lmax, p) for p in (False, True)])
    rows = [int(field != "T") for field in obs.fields]
    window = np.array([beam[p] * pixel_window(nside, lmax, bool(p)) for p in rows])
    smoothing = _smoothing(obs, window, fwhm_arcmin)

    area = 4 * np.pi / obs.sphere.npix
    kernel = area * per_mode(beam[0] * pixel_window(nside, lmax))
    hidden = coarse.synthesis(kernel * obs.sphere.adjoint(1.0 * ~obs.mask[:, None], lmax))[:, 0]
    mask = hidden <= 1 - threshold + 1e-9
    if not mask.any(axis=1).all():
        raise InputError(
            f"no pixel of Nside {nside} has {threshold:.0%} of its beam on observed sky. Lower "
            "the threshold, or use a higher Nside and a narrower beam."
        )

    sources = [obs.maps, *obs.templates]
    maps, *templates = (coarse.synthesis(smoothing * _filled_alm(obs, m, lmax)) for m in sources)

    power = area * obs.covariance.diagonal().sum(axis=1) / obs.mask.sum(axis=1)
    if add_rms is None:
        add_rms = 0.1 * np.sqrt(power * np.sum(smoothing**2, axis=1) / (4 * np.pi))[:, None]
    rms = broadcast(np.asarray(add_rms, dtype=float), mask.shape, "add_rms")
    noise: Noise = WhiteNoise(rms)
    if np.any((power[:, None] * coarse.npix / (4 * np.pi) > 0.01 * rms**2) & mask):
        noise = DenseNoise(_smoothed_noise(obs, coarse, mask, smoothing) + np.diag(rms[mask] ** 2))
    rng = np.random.default_rng(int(fingerprint(obs.maps), 16) if rng is None else rng)
    return Observation(
        maps + rms * rng.standard_normal(maps.shape),
        mask=mask,
        noise=noise,
        beam=np.pad(beam, ((0, 0), (0, 1))),
        templates=np.reshape(templates, (-1, *mask.shape)),
    )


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
    The monopole and dipole are free, so they pass through unchanged however large they are.
    """
    ell = np.arange(lmax + 1)
    penalty = np.where(ell < 2, 0, 0.1 * ell * (ell + 1) / (lmax * (lmax + 1)))
    return per_mode(np.array([penalty if f == "T" else np.maximum(penalty, 1e-3) for f in fields]))


def _filled_alm(obs: Observation, maps: Array, lmax: int) -> Array:
    """Return the harmonics of `maps` with the mask filled: (1 + D) (Y^T M Y + D)^-1 Y^T M x."""
    weight, penalty = obs.mask * (4 * np.pi / obs.sphere.npix), _roughness(obs.fields, lmax)

    def normal(alm: Array) -> Array:
        alm = alm.reshape(penalty.shape)
        return (
            obs.sphere.adjoint(weight * obs.sphere.synthesis(alm), lmax) + penalty * alm
        ).ravel()

    target = obs.sphere.adjoint(weight * maps, lmax).ravel()
    with serial_blas():
        operator = LinearOperator((target.size,) * 2, normal, dtype=float)
        alm, failed = cg(operator, target, rtol=1e-11, maxiter=5000)
    if failed:
        raise ConvergenceError("filling the mask did not converge: too little sky is observed.")
    return (1 + penalty) * alm.reshape(penalty.shape)


def _smoothed_noise(obs: Observation, coarse: Sphere, mask: Array, smoothing: Array) -> Array:
    """Return the covariance that the noise of `obs` has after filling and smoothing."""
    size, pixels = smoothing.size, int(mask.sum())
    require_memory(
        8 * (size**2 + 3 * size * pixels + 5 * pixels**2),
        f"the dense noise covariance at Nside {coarse.nside}",
        "Lower the Nside, or raise add_rms until it swamps the smoothed noise.",
    )
    assert coarse.nside is not None
    lmax, area = 3 * coarse.nside - 1, 4 * np.pi / obs.sphere.npix
    penalty = _roughness(obs.fields, lmax).T.ravel()
    normal = gram_matrix(obs.sphere, BlockMatrix.from_diagonal(obs.mask, np.array(area)), lmax)
    normal[np.diag_indices(size)] += penalty
    output = coarse.harmonics(mask, lmax).reshape(size, -1)
    output *= (area * smoothing.T.ravel() * (1 + penalty))[:, None]
    output = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal.T, overwrite_a=True), output)
    del normal
    return output.T @ gram_matrix(obs.sphere, obs.covariance, lmax) @ output
