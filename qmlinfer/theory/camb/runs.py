"""One run of CAMB, and how an accurate run corrects the rough ones near it."""

import inspect
import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...errors import InputError
from .derived import derive
from .parameters import build, rejecting

_SPECTRA = ("TT", "EE", "BB", "TE")


class Run(NamedTuple):
    """CAMB's C_l in uK^2, each of shape (4, lmax + 1), and derived parameters.

    The spectra are `scalar` + r `tensor`.
    """

    scalar: Array
    tensor: Array
    derived: dict[str, float]

    def outputs(self, r: float) -> dict[str, Any]:
        """Return the total spectra and the derived parameters, by name."""
        return dict(zip(_SPECTRA, self.scalar + r * self.tensor, strict=True)) | self.derived


class Correction(NamedTuple):
    """A `rough` and an `accurate` run at one point.

    The rough run's fractional error hardly depends on the parameters, so it can be taken off.
    """

    rough: Run
    accurate: Run

    def __call__(self, run: Run) -> Run:
        rough, accurate = self
        scalar = _rescaled(run.scalar, rough.scalar, accurate.scalar)
        tensor = _rescaled(run.tensor, rough.tensor, accurate.tensor)
        shifts = {name: accurate.derived[name] - rough.derived[name] for name in run.derived}
        return Run(scalar, tensor, {name: x + shifts[name] for name, x in run.derived.items()})


def run_camb(
    named: Mapping[str, Any],
    lmax: int,
    derived: tuple[str, ...],
    transfers_at: Mapping[str, Any] | None = None,
) -> Run:
    """Run CAMB with these arguments.

    Given `transfers_at`, arguments that differ only in the primordial spectrum, the transfer
    functions are theirs, and are kept for later calls.
    """
    whole = _run(_key(named), derived, _key(transfers_at) if transfers_at else None)
    if whole.scalar.shape[1] <= lmax:
        raise InputError(
            f"CAMB's spectra end at l = {whole.scalar.shape[1] - 1}, but are needed up to {lmax}. "
            "Raise its lmax or lens_output_margin."
        )
    return Run(whole.scalar[:, : lmax + 1], whole.tensor[:, : lmax + 1], whole.derived)


def _key(named: Mapping[str, Any]) -> str:
    return json.dumps(named, sort_keys=True)


@lru_cache(maxsize=16)
def _run(arguments: str, derived: tuple[str, ...], kept: str | None) -> Run:
    named = json.loads(arguments)
    named["r"] = named.get("r") or 1e-20  # so that the tensors' shape is known at r = 0 too
    with rejecting():
        results = _kept_transfers(kept) if kept else _transfers(arguments)
        params = results.Params
        if not params.WantTensors:
            named["r"] = 0
        keys = inspect.signature(params.InitPower.set_params).parameters
        params.InitPower.set_params(**{key: named[key] for key in keys if key in named})
        results.power_spectra_from_transfer(silent=True)

        units = {"CMB_unit": "muK", "raw_cl": True}
        get = results.get_lensed_scalar_cls if params.DoLensing else results.get_unlensed_scalar_cls
        scalar = get(**units).T
        tensor = np.zeros_like(scalar)
        if params.WantTensors:
            tensor = results.get_tensor_cls(scalar.shape[1] - 1, **units).T / named["r"]
        return Run(scalar, tensor, {name: derive(name, results) for name in derived})


def _transfers(arguments: str) -> Any:
    import camb

    named = json.loads(arguments)
    params = build(named)
    _reset_tables(params.max_l, params.max_eta_k, str(params.Accuracy))
    results = camb.get_transfer_functions(params)
    results.bbn_predictor = camb.bbn.get_predictor(named.get("bbn_predictor"))  # for deuterium
    return results


@lru_cache(maxsize=1)
def _reset_tables(*settings: Any) -> None:
    """Make CAMB forget its global tables, unless the last run had the same `settings`.

    It would use those of a finer run again, and so differ by 1e-7 from one process to another.
    """
    import camb

    camb.free_global_memory()


# Each process keeps its own, as they cannot be pickled. Sixteen, of 14 MB, span a factor 4 in tau.
_kept_transfers = lru_cache(maxsize=16)(_transfers)


def _rescaled(cl: Array, rough: Array, accurate: Array) -> Array:
    """Return `cl` plus the error of `rough`, scaled by how much more power `cl` has."""
    gain = np.divide(cl[:3], rough[:3], out=np.zeros_like(cl[:3]), where=rough[:3] > 0)
    # TE passes through zero, so its scale is that of sqrt(TT EE).
    cross = np.sqrt(np.abs(gain[0] * gain[1]))
    return cl + (accurate - rough) * np.vstack([gain, cross])
