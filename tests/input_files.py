"""Files as users have them, written with healpy and astropy rather than with qmlinfer."""

import healpy as hp
import numpy as np
import yaml

from qmlinfer.config import load_config
from qmlinfer.config.observations import read_experiment

NSIDE = 8
NPIX = 12 * NSIDE**2
HEALPIX = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": NSIDE}
ELL = np.arange(61)
#: D_l in uK^2 that look like the CMB's.
DL = {
    name: np.where(ELL < 2, 0, level * (1 + 0.005 * ELL))
    for name, level in {"TT": 900.0, "EE": 0.03, "BB": 1e-4, "TE": 2.0}.items()
}
CL = {name: dl * 2 * np.pi / np.maximum(ELL * (ELL + 1), 1) for name, dl in DL.items()}


def sky(nside=NSIDE, seed=0):
    """Return smooth T, Q and U maps in uK."""
    rng = np.random.default_rng(seed)
    ell = hp.Alm.getlm(nside)[0]
    alms = rng.normal(size=(3, len(ell), 2)) @ [1, 1j] * 30 / (1 + ell)
    return np.array([hp.alm2map(alm, nside) for alm in alms]) * [[1], [0.02], [0.02]]


def lopsided_mask(nside=NSIDE):
    """Return a Galactic cut with a hole, which has no symmetry."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return (np.abs(z + 0.1 * x) > 0.25) & (0.6 * y + 0.8 * z < 0.93)


def nested(maps):
    return np.asarray(maps)[..., hp.nest2ring(hp.get_nside(maps), np.arange(np.shape(maps)[-1]))]


def fits_map(path, maps, *, unit="uK", names=None, nest=False, dtype=float, cards=None, **options):
    """Write RING `maps` with healpy. `cards` are then set in the header; None removes one."""
    from astropy.io import fits

    maps = nested(maps) if nest else maps
    hp.write_map(
        path,
        maps,
        nest=nest,
        dtype=dtype,
        column_names=names,
        column_units=unit,
        overwrite=True,
        **options,
    )
    with fits.open(path, mode="update") as hdus:
        for key, value in (cards or {}).items():
            hdus[1].header.remove(key, ignore_missing=True)
            if value is not None:
                hdus[1].header[key] = value
    return path


def npy(path, values):
    np.save(path, values)
    return path


def table(path, columns, header="", comments="# "):
    np.savetxt(path, np.transpose(columns), header=header, comments=comments)
    return path


def config_file(folder, **sections):
    path = folder / "run.yaml"
    path.write_text(yaml.safe_dump(sections), encoding="utf-8")
    return path


def inputs(folder, data, spectra=None, **sections):
    """Return what a config with this `data` describes."""
    sections.setdefault("estimator", {"lmax": 16})
    return read_experiment(load_config(config_file(folder, data=data, **sections))).inputs(spectra)


def extension(name=None, unit="uK", cards=None, **columns):
    """Return a binary table. It is a RING map at NSIDE unless `cards` are given."""
    from astropy.io import fits

    listed = [
        fits.Column(key, "J" if key == "PIXEL" else "D", unit, array=values)
        for key, values in columns.items()
    ]
    hdu = fits.BinTableHDU.from_columns(listed, name=name)
    hdu.header.update(HEALPIX if cards is None else cards)
    return hdu


def fits_file(path, *extensions, primary=None):
    from astropy.io import fits

    first = fits.PrimaryHDU(header=fits.Header(primary or {}))
    fits.HDUList([first, *extensions]).writeto(path, overwrite=True)
    return path
