"""One component of the sky as a map, cleaned of the others."""

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from ..errors import InputError
from ..sky.modes import mix_fields, per_mode
from ..sky.spectra import cov_from_spectra
from .bandpowers.marginal import components
from .quadratic import Estimator

# An unbiased map is the Wiener map of a component so many times brighter than all else.
_BRIGHTER = 1e3


def cleaned_map(
    estimator: Estimator,
    spectra: Spectra,
    *,
    like: str | None = None,
    amounts: ArrayLike | None = None,
    wiener: Spectra | None = None,
) -> Array:
    """Return the CMB up to the estimator's lmax, with the least foregrounds and noise.

    By default the CMB passes whole, as through an internal linear combination (ILC), but the maps
    are weighted by their whole covariance, so that their masks, beams and noise may all differ.

    Parameters
    ----------
    estimator, spectra
        The named maps, and the C_l of their pairs: CMB and foregrounds together, as from a fit.
    like
        The map whose pixels, beam and mask the result has, by default the first. Its
        observation matrix, if it has one, is not applied.
    amounts
        What each map holds of the component, by default one: the CMB. Give the maps' gains, or a
        foreground's spectrum in frequency for a map of that. Shape (maps,), or (2, maps) for
        T and P.
    wiener
        The component's own C_l, such as {"TT": cl}, for its Wiener-filtered map: that has the
        least error, and fades where the data are poor.

    Returns
    -------
    The map in uK, shape (stokes, npix), zero where masked.
    """
    maps = estimator.observations
    if not maps or like not in (None, *maps):
        raise InputError(
            f"a cleaned map needs maps by name, with `like` among them. It is {like!r}, and the "
            f"maps are {', '.join(maps) or 'not named'}."
        )
    sky = estimator.layout.sky
    lmax = estimator.lmax
    mixing = components({} if amounts is None else {"cmb": amounts}, sky)[1]
    if wiener is None:
        cov = cov_from_spectra(spectra, sky, estimator.lmax_signal)
        own = _BRIGHTER * _least_power(estimator, cov[: lmax + 1], mixing)
        cov[: lmax + 1] += mixing @ own @ mixing.T
        spectra = sky.named(cov)
    else:
        own = cov_from_spectra(wiener, sky.letters, lmax, min(estimator.remove_below, 2))

    filtered = _joint(estimator).filtered_alm(spectra).reshape(sky.size, -1)
    alm = mix_fields(own, mixing.T @ filtered)
    obs = maps[like or next(iter(maps))]
    return obs.mask * obs.sphere.synthesis(alm * per_mode(obs.transfer(lmax).T))


def _least_power(estimator: Estimator, cov: Array, mixing: Array) -> Array:
    """Return, as diagonal matrices, the whole power of the cleanest map for each field and l.

    It is in the component's unit. A cleaned map can have no more than that.
    """
    power = np.einsum("laa->la", cov).reshape(len(cov), len(estimator.observations), -1).copy()
    for i, obs in enumerate(estimator.observations.values()):
        noise = np.median((obs.covariance.diagonal() * obs.sphere.area)[obs.mask])
        power[:, i] += noise / np.maximum(obs.transfer(len(cov) - 1) ** 2, 1e-12)
    weight = (mixing.sum(axis=1).reshape(power.shape[1:]) ** 2 / power).max(axis=1)
    least = 1 / np.where(weight > 0, weight, np.inf)
    least[:2] = 0
    return least[:, :, None] * np.eye(least.shape[1])


def _joint(estimator: Estimator) -> Estimator:
    """Return an estimator that weights the same maps together."""
    if not estimator.layout.crossed:
        return estimator
    maps = estimator.observations
    limits = {
        key: getattr(estimator, key) for key in ("lmin", "lmax", "lmax_signal", "remove_below")
    }
    # It will make no rows, so it is planned for as few as can be.
    return Estimator(maps, bands=estimator.lmax, directions=np.ones(len(maps)), **limits)
