"""QUBE (the `qube-qml` package), driven from memory with no files."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from qmlinfer.linalg import potrf

from .problem import Answer, Problem

_FIELDS = {"T": ([0], "T"), "QU": ([2], "EB"), "TQU": ([0, 2], "TEB")}


def guard_cholesky() -> None:
    """Lend QUBE our factorisation, since OpenBLAS's own can crash on its largest noise matrix."""
    from cosmocore.basics import linalg

    def dpotrf(
        matrix: np.ndarray, *, lower: bool, overwrite_a: bool, clean: bool
    ) -> tuple[np.ndarray, int]:
        assert lower
        factor, failed = potrf(np.array(matrix, order="F", copy=None if overwrite_a else True))
        for column in range(len(factor) if clean else 0):
            factor[:column, column] = 0
        return factor, failed

    linalg.lapack = SimpleNamespace(**vars(linalg.lapack) | {"dpotrf": dpotrf})


def qube_job(problem: Problem) -> Callable[[], Answer]:
    """Lay out QUBE's inputs, and return the function that takes them to y and F, once.

    The harmonic basis is its fastest exact mode for one band a multipole, and is what its own
    "auto" picks. Its m-block compression and eigenvalue truncation are approximations.
    """
    import qube

    spins, labels = _FIELDS[problem.stokes]
    params = {
        "nside": problem.nside,
        "spins": spins,
        "labels": list(labels),
        "lmax": problem.lmax,
        "lmax_signal": problem.lmax,
        "smoothing_type": "file",
        "apply_pixwin": False,
        "nsims": 1,
        "feedback": 0,
    }
    fiducial = {name: cl[: problem.lmax + 1] for name, cl in problem.fiducial.items()}
    inputs = {
        "mask": np.tile(problem.mask[:, None], len(labels)).astype(float),
        "noise_cov1": np.diag(problem.rms[:, problem.mask].ravel() ** 2).T,  # Fortran order
        "cls_data": fiducial,
        "fiducial_cls": fiducial,
        "beam": np.tile(problem.beam[: problem.lmax + 1], (3, 1)),
    }
    maps = problem.maps[:, problem.mask].reshape(-1, 1)

    def job() -> Answer:
        fisher = qube.Fisher(params, basis="harmonic", **inputs)
        inputs.clear()  # so that QUBE may free its noise matrix
        fisher.run()
        spectra = qube.Spectra(params, fisher=fisher, basis="harmonic", maps1=maps)
        spectra.run()
        y, matrix, _ = spectra.get_power_spectra(mode="convolved")
        ells = range(2, problem.lmax + 1)
        return y[0], matrix, [(name, l) for name in fisher.get_bandpower_slices() for l in ells]

    return job
