"""The World Coordinate System of a FITS image: its CAR grid and its frame, in and out."""

import re
import warnings
from typing import Any

from ..._types import Array
from ...errors import InputError
from ...sky.car import CarGrid
from ..formats.fits import FRAME_KEYS, card
from ..formats.parts import Part

_CARDS = r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|NAXIS)[12]|(PC|CD|PV)[12]_[12]|L(ON|AT)POLE|RADESYS"
_FRAMES = {"RA--": "equatorial", "GLON": "galactic", "ELON": "ecliptic"}


def grid_cards(part: Part) -> dict[str, Any]:
    """Return the cards that place an image's pixels on the sky."""
    return {key: part.header[key] for key in part.header if re.fullmatch(_CARDS, key)}


def read_grid(part: Part) -> CarGrid:
    """Return the grid of an image. Any projection but CAR is refused by name."""
    from astropy.wcs import WCS

    cards = grid_cards(part)
    try:
        with warnings.catch_warnings(action="ignore"):
            return CarGrid.from_wcs(WCS(cards, naxis=2), (cards["NAXIS2"], cards["NAXIS1"]))
    except InputError as error:
        raise InputError(f"{part.path}: {error}") from None
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(
            f"{part.path} has a WCS ({cards['CTYPE1']}) that cannot be read: {reason} Give a "
            "HEALPix or a CAR map."
        ) from error


def stated_frame(part: Part) -> str | None:
    """Return the frame in an image's header: its COORDSYS, or else the name of its longitude."""
    return card(part.header, *FRAME_KEYS) or _FRAMES.get(part.header["CTYPE1"][:4])


def as_image(rows: Array, grid: CarGrid, unit: str) -> Any:
    """Return T, QU or TQU maps, shape (stokes, npix), as the primary HDU that pixell reads."""
    from astropy.io import fits

    header = grid.wcs.to_header()
    header.remove("WCSAXES", ignore_missing=True)
    header.update(BUNIT=unit, POLCCONV="COSMO")
    if len(rows) == 1:
        return fits.PrimaryHDU(rows.reshape(grid.shape), header)
    header.update(CTYPE3="STOKES", CRPIX3=1.0, CDELT3=1.0, CRVAL3=4.0 - len(rows))
    return fits.PrimaryHDU(rows.reshape(-1, *grid.shape), header)
