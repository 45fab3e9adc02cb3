"""Spectra of many maps, as sums of terms that each have one shape in l."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...sky.spectra import Fields

#: Parameters by name: numbers, or arrays over a batch of points.
Params = Mapping[str, Any]


class Parameter(NamedTuple):
    """A parameter's value when none is given (None if one must be), and its LaTeX label."""

    default: float | None
    label: str


class Term(NamedTuple):
    """The spectrum of two fields on the sky, and how strongly each map sees them.

    Attributes
    ----------
    kind
        The letters of the two fields, as in "TE".
    left, right
        What each map holds of a unit of the first field and of the second, shape (..., maps).
    cl
        The spectrum, shape (..., l). If the letters are alike, the term is taken as the mean of
        the two orders of the fields, so a cross-spectrum of two components must be doubled.
    is_cmb
        Whether birefringence turns it.
    """

    kind: str
    left: Array
    right: Array
    cl: Array
    is_cmb: bool = False


def column(params: Params, name: str) -> Array:
    """Return a parameter with a last axis of one, to broadcast against maps or multipoles."""
    return np.asarray(params[name], dtype=float)[..., None]


def add_up(terms: Sequence[Term], fields: Fields, mixing: Mapping[bool, Array]) -> Array:
    """Return the sum of the terms, shape (..., spectra, l).

    ``mixing[term.is_cmb]``, of shape (..., maps, letters, letters), turns a term's T, E and B
    into each map's.
    """
    first, second = fields.pairs
    left = _stack([_seen(t.left, t.kind[0], fields, mixing[t.is_cmb]) for t in terms], axis=-1)
    right = _stack([_seen(t.right, t.kind[1], fields, mixing[t.is_cmb]) for t in terms], axis=-1)
    weights = left[..., first, :] * right[..., second, :]
    weights += left[..., second, :] * right[..., first, :]
    return weights @ _stack([t.cl / t.kind.count(t.kind[0]) for t in terms], axis=-2)


def _seen(amounts: Array, letter: str, fields: Fields, mixing: Array) -> Array:
    """Return what each field of each map holds of one field on the sky, shape (..., fields)."""
    seen = amounts[..., None] * mixing[..., fields.letters.index(letter)]
    return seen.reshape(*seen.shape[:-2], fields.size)


def _stack(arrays: Sequence[Array], axis: int) -> Array:
    return np.stack(np.broadcast_arrays(*arrays), axis=axis)
