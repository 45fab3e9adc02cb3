"""Write band powers as a SACC file, and compute a chi-squared from that file alone.

    python examples/to_sacc.py OUTPUT_FOLDER

Needs qmlinfer[sacc].
"""

import argparse
from pathlib import Path

import numpy as np
import sacc

import qmlinfer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", default="chains")
path = parser.parse_args().folder / "to_sacc.fits"

spectra = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": 20.0}).spectra(None, lmax=40)
obs = qmlinfer.Observation(
    np.zeros(12 * 16**2),
    mask=qmlinfer.galactic_cut(16, 20),
    noise=qmlinfer.WhiteNoise(5.0),
    beam=qmlinfer.gaussian_beam(600, 64),
)
obs = obs.with_maps(qmlinfer.simulate(obs, spectra, lmax=40, rng=1))
points = qmlinfer.band_powers(qmlinfer.compress(obs, spectra, lmax=31, lmax_signal=40), width=5)
qmlinfer.write_sacc(points, path)

# From here on, only SACC. The windows multiply C_l, though the points are D_l.
data = sacc.Sacc.load_fits(str(path))
windows = data.get_bandpower_windows(data.indices("cl_00", ("cmb_s0", "cmb_s0")))
residual = data.mean - spectra["TT"][windows.values] @ windows.weight
chi2 = residual @ np.linalg.solve(data.covariance.dense, residual)
print(f"chi^2 of {len(points)} points: {chi2:.6f} from SACC, {points.chi2(spectra):.6f} directly")
