"""The likelihood of band powers that others have published."""

from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...io.datasets.record import Dataset, Matrices
from ...linalg import inverse_factor
from ...sky.spectra import kind_of, stack_spectra
from ...storage import fingerprint
from .finite import rescaled, sellentin_heavens
from .hamimeche_lewis import g_transform


class Published:
    """ln L of spectra given a `dataset`, in the form that the data set asks for.

    That is Gaussian, or Hamimeche and Lewis's (2008) with their symmetric roots. If the covariance
    came from N simulations, -2 ln L = N ln(1 + chi^2 / (N - 1)), after Sellentin and Heavens
    (2016). Spectra whose total power is not positive have ln L = -inf.

    Attributes
    ----------
    lmax
        How far the spectra must reach.
    tracers, letters
        The maps and their fields, for a `SkyModel`.
    dof
        The number of band powers that are used.
    """

    def __init__(self, dataset: Dataset) -> None:
        if not isinstance(dataset, Dataset):
            raise InputError(
                f"this likelihood needs published band powers, not a {type(dataset).__name__}: "
                "read them with read_dataset()."
            )
        self.dataset = dataset
        self.lmax = dataset.lmax
        self.tracers = dict(dataset.tracers)
        self.letters = dataset.letters
        self.dof = len(dataset.used)
        if dataset.simulations is not None and dataset.simulations <= self.dof:
            raise InputError(
                f"the covariance of {dataset.name} is from {dataset.simulations} simulations, but "
                f"{self.dof} band powers need at least {self.dof + 1}. Choose fewer of them."
            )
        self._whitener = _whitener(dataset)
        self._transform = _Transform(dataset, dataset.matrices) if dataset.matrices else None

    def __call__(self, spectra: Spectra) -> Any:
        """Return ln L up to a constant, with the shape of the leading axes of the spectra."""
        return -sellentin_heavens(self.chi2(spectra), self.dataset.simulations) / 2

    def chi2(self, spectra: Spectra) -> Any:
        """Return the chi-squared, before any allowance for a covariance from simulations."""
        return np.sum(self._whitened(spectra) ** 2, axis=-1)

    def residuals(self, spectra: Spectra) -> Array:
        """Return r, shape (..., dof), such that -2 ln L = |r|^2. Where L = 0 they are infinite."""
        return rescaled(self._whitened(spectra), self.dataset.simulations)

    def mean(self, spectra: Spectra) -> Array:
        """Return what the spectra predict for the data set's `values`, shape (..., points)."""
        data = self.dataset
        stacked = stack_spectra(spectra, data.spectra, self.lmax)
        needed = set(map(kind_of, data.spectra)) & {"TT", "EE", "BB"}
        if missing := sorted(needed - set(map(kind_of, spectra))):
            raise InputError(
                f"{data.name} needs {missing[0]}, which the theory does not give. Choose other "
                "`fields`, or return zeros if that is meant."
            )
        flat = stacked.reshape(-1, data.windows.shape[1])
        return (data.windows @ flat.T).T.reshape(*stacked.shape[:-2], -1) + data.constant

    def identity(self) -> dict[str, str]:
        """Return digests of the data and of the likelihood, which change if they do."""
        data = self.dataset
        windows = [data.windows.data, data.windows.indices, data.windows.indptr, data.constant]
        bands = {name: tracer.describe() for name, tracer in data.tracers.items()}
        return {
            "data": fingerprint(
                data.values, data.used, data.covariance, data.spectra, windows, bands
            ),
            "likelihood": fingerprint(data.matrices, data.simulations, dict(data.conventions)),
        }

    def _whitened(self, spectra: Spectra) -> Array:
        mean = self.mean(spectra)
        excess = self._transform(mean) if self._transform else self.dataset.values - mean
        excess = excess[..., self.dataset.used]
        valid = np.isfinite(excess).all(axis=-1, keepdims=True)
        excess = np.where(valid, excess, 0)
        whitened = (
            excess @ self._whitener.T if self._whitener.ndim == 2 else excess * self._whitener
        )
        return np.where(valid, whitened, np.inf)


class _Transform:
    """Hamimeche and Lewis's X = F^1/2 g(C^-1/2 E C^-1/2) F^1/2, for each bin's matrices.

    E, C and F are the total power of the estimate, the prediction and the fiducial, and
    g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)) acts on eigenvalues.
    """

    def __init__(self, dataset: Dataset, matrices: Matrices) -> None:
        self._matrices = matrices
        self._estimate = (dataset.values + matrices.noise)[matrices.layout]
        fiducial = matrices.fiducial[matrices.layout]
        positive = {"fiducial": fiducial} | ({} if matrices.signed else {"data": self._estimate})
        for what, total in positive.items():
            if (bad := np.flatnonzero(np.linalg.eigvalsh(total)[:, 0] <= 0)).size:
                ell = dataset.points[matrices.layout[bad[0], 0, 0]][1]
                raise InputError(
                    f"in {dataset.name}, the {what} plus the noise is not positive definite at "
                    f"l = {ell:.0f}, as Hamimeche-Lewis needs. Check the noise, or leave out that "
                    "bin or a map."
                )
        values, vectors = np.linalg.eigh(fiducial)
        self._root = _rebuilt(np.sqrt(values), vectors)

    def __call__(self, mean: Array) -> Array:
        """Return X at each point; NaN where the prediction is not positive."""
        index = self._matrices.layout
        total = (mean + self._matrices.noise)[..., index]
        finite = np.isfinite(total).all(axis=(-1, -2), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(finite, total, 0))
        valid = values[..., :1] > 0
        inverse_root = _rebuilt(np.where(valid, values, 1) ** -0.5, vectors)
        ratios, vectors = np.linalg.eigh(inverse_root @ self._estimate @ inverse_root)
        # Only the offset form has negative ratios, but for rounding.
        signs = np.sign(ratios) if self._matrices.signed else 1
        sizes = np.maximum(np.abs(ratios), 1e-300)
        transformed = np.where(valid, signs * g_transform(sizes), np.nan)
        excess = np.empty_like(mean)
        excess[..., index] = _rebuilt(transformed, self._root @ vectors)
        return excess


def _rebuilt(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


def _whitener(dataset: Dataset) -> Array:
    """Return the matrix, or the factors, that give the points used a unit covariance."""
    covariance = dataset.covariance
    if covariance.ndim == 1:
        whitener = 1 / np.sqrt(covariance) if np.all(covariance > 0) else None
    else:
        whitener = inverse_factor(covariance, asymmetry=1e-3, least_pivot=1e-7)
    if whitener is None:
        raise InputError(
            f"the covariance of {dataset.name} is not symmetric and positive definite. Check its "
            "file and the order of its spectra, or choose fewer band powers."
        )
    return whitener
