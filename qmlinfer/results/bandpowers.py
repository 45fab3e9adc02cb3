"""Band powers as text tables."""

from io import StringIO
from pathlib import Path

import numpy as np

from .._types import Array, StrPath
from .._version import __version__
from ..estimator.bandpowers.points import BandPowers
from ..storage import write_text

FORMAT_VERSION = 1

_MEANINGS = {
    "D": "D_l = l (l + 1) C_l / 2 pi in uK^2",
    "C": "C_l in uK^2",
    "deltaT": "delta T = sign(D_l) sqrt(|D_l|) in uK",
}


def write_band_powers(points: BandPowers, root: StrPath, *, matrices: bool = False) -> list[Path]:
    """Write ``ROOT.bandpowers.txt`` and return the paths written.

    With `matrices`, also write ``ROOT.bandpowers.windows.txt`` and
    ``ROOT.bandpowers.covariance.txt``, which with the table are a whole likelihood.
    """
    texts = {"txt": format_band_powers(points)}
    if matrices:
        texts |= {"windows.txt": _windows(points), "covariance.txt": _covariance(points)}
    paths = [Path(f"{root}.bandpowers.{suffix}") for suffix in texts]
    for path, text in zip(paths, texts.values(), strict=True):
        write_text(path, text)
    return paths


def format_band_powers(points: BandPowers) -> str:
    """Return the text of ``ROOT.bandpowers.txt``."""
    columns = {
        "l_mean": points.ell,
        "l_rms": points.ell_width,
        "value": points.values,
        "error": points.errors,
        "lower": points.interval[0],
        "upper": points.interval[1],
        "offset": points.offset,
    }
    header = _header(
        points,
        "band powers",
        f"value, error, lower, upper: {_MEANINGS[points.quantity]}.",
        "The beam, pixel window and noise bias are taken out; polarisation has HEALPix signs.",
        "lower and upper are at -1 and +1 sigma of the power, for the fiducial spectrum.",
        "l_mean, l_rms: mean and width of the window. Compare theory through the windows.",
        f"offset: the fiducial's leak in {_power(points)} from outside the range, taken off.",
        "spectrum l_min l_max " + " ".join(columns),
    )
    rows = zip(points.spectrum, points.bands, np.transpose([*columns.values()]), strict=True)
    width = max(map(len, points.spectra))
    return header + "".join(
        f"{name:{width}} {low:5d} {high:5d} " + " ".join(f"{x:16.9e}" for x in numbers) + "\n"
        for name, (low, high), numbers in rows
    )


def _windows(points: BandPowers) -> str:
    blocks = [
        (leak + points.windows * (points.spectrum == name)[:, None])[:, 2:]
        for name, leak in points.leak.items()
    ]
    header = _header(
        points,
        "band-power windows",
        f"One row a point. Columns: {', '.join(points.leak)} in turn, each for "
        f"l = 2..{points.windows.shape[1] - 1}.",
        f"The mean of a point's {_power(points)} is its row times the sky's, less its offset.",
        "A row sums to one over the measured multipoles of its own spectrum; the rest is leak.",
    )
    return header + _matrix(np.hstack(blocks))


def _covariance(points: BandPowers) -> str:
    note = f"The covariance of the points' {_power(points)}, in uK^4, for the fiducial spectrum."
    return _header(points, "band-power covariance", note) + _matrix(points.power_covariance)


def _power(points: BandPowers) -> str:
    return "C_l" if points.quantity == "C" else "D_l"


def _header(points: BandPowers, kind: str, *notes: str) -> str:
    title = f"qmlinfer {kind}, format version {FORMAT_VERSION}, written by qmlinfer {__version__}"
    lines = [title, f"method: {points.method}; quantity: {points.quantity}", *notes]
    return "".join(f"# {line}\n" for line in lines)


def _matrix(matrix: Array) -> str:
    text = StringIO()
    np.savetxt(text, matrix, fmt="%.16e")
    return text.getvalue()
