"""What an observation matrix, or a set of published band powers, holds, in a few lines."""

from pathlib import Path

import numpy as np

from ..io.conventions.grids import healpix_nside, smoother_ordering
from ..io.datasets.reading import read_dataset
from ..io.formats.arrays import is_sparse, read_sparse
from ..io.record import recording
from ..sky.spectra import kind_of
from .summaries import describe_tracer


def describe_matrix(path: Path) -> list[str] | None:
    """Describe a sparse matrix, or return None if this is none."""
    if not is_sparse(path):
        return None
    matrix = read_sparse(path)
    rows, columns = matrix.shape
    lines = [f"observation matrix (sparse): {rows} x {columns}, {matrix.nnz} {matrix.dtype} values"]
    nsides = {
        fields: nside
        for fields in ("TQU", "QU", "T")
        if rows == columns and rows % len(fields) == 0
        if (nside := healpix_nside(rows // len(fields)))
    }
    for fields, nside in nsides.items():
        diagonal = matrix.diagonal()[: 12 * nside**2].astype(float)
        looks = smoother_ordering(diagonal)
        lines.append(f"fits {fields} at Nside {nside}, on {np.mean(diagonal != 0):.1%} of the sky")
        lines.append("needs: `ordering`" + (f"; its diagonal looks {looks}" if looks else ""))
    return lines if nsides else [*lines, "fits no whole HEALPix map"]


def describe_published(path: Path) -> list[str] | None:
    """Describe a CosmoMC .dataset, or return None if this is none."""
    if path.suffix != ".dataset":
        return None
    with recording():
        data = read_dataset(path)
    kinds = " ".join(dict.fromkeys(kind_of(name) for name, _ in data.points))
    centres = [ell for _, ell in data.points]
    return [
        f"published band powers (CosmoMC): {kinds}, {len(data.used)} of {len(centres)} points used",
        f"centred on l = {min(centres):.4g}..{max(centres):.4g}, with windows to l = {data.lmax}",
        f"likelihood: {'Hamimeche-Lewis' if data.matrices else 'Gaussian'}",
        *(describe_tracer(name, tracer) for name, tracer in data.tracers.items()),
    ]
