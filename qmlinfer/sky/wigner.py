"""Wigner's d functions, which are to polarisation what Legendre polynomials are to temperature."""

import math
from collections.abc import Iterator

import numpy as np

from .._types import Array


def wigner_d(cosine: Array, m: int, n: int, lmax: int) -> Iterator[Array]:
    """Yield d^l_mn(theta) for l = 0..lmax, where m and n are even and m >= |n|."""
    below = np.zeros_like(cosine)
    yield from [below] * min(m, lmax + 1)
    d = math.sqrt(math.comb(2 * m, m + n)) / 2**m
    current = d * (1 + cosine) ** ((m + n) // 2) * (1 - cosine) ** ((m - n) // 2)
    for l in range(m, lmax + 1):
        yield current
        own = (2 * l + 1) * ((l + 1) * cosine - m * n / max(l, 1))
        back = math.sqrt((l**2 - m**2) * (l**2 - n**2)) * (l + 1) / max(l, 1)
        norm = math.sqrt(((l + 1) ** 2 - m**2) * ((l + 1) ** 2 - n**2))
        below, current = current, (own * current - back * below) / norm
