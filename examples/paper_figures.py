"""Redraw Figures 2 to 8 and Table 1 of Tegmark (1997) from the COBE DMR 53 GHz map.

    python examples/paper_figures.py OUTPUT_FOLDER

The paper combined the 53 and 90 GHz maps on 3881 pixels, so its errors are smaller at high l.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

import qmlinfer
from qmlinfer import plots

NSIDE, LMAX_SIGNAL, LMAX = 16, 47, 30
EDGES = [2, 3, 4, 5, 7, 10, 13, 17, 31]
PLANCK_GAIN = 500  # the paper's guess at Planck's signal-to-noise, over COBE's

# Sachs-Wolfe with n = 1 and Q = 18.4 uK, for which D_l is level.
LEVEL = 12 / 5 * 18.4**2
ELL = np.arange(LMAX_SIGNAL + 1)
TO_D = ELL * (ELL + 1) / (2 * np.pi)
FIDUCIAL = {"TT": np.r_[0, 0, LEVEL / TO_D[2:]]}

# The paper's Table 1: mean l, rms width, then delta T in uK with its -1 and +1 sigma values.
PUBLISHED = np.array(
    [
        [2.1, 0.5, 8.5, 0.0, 24.5],
        [3.1, 0.6, 28.0, 17.7, 35.5],
        [4.1, 0.7, 34.0, 26.8, 40.0],
        [5.6, 0.9, 25.1, 18.5, 30.4],
        [8.0, 1.3, 29.4, 25.3, 33.0],
        [10.9, 1.3, 27.7, 23.2, 31.6],
        [14.3, 2.5, 26.1, 20.9, 30.5],
        [19.4, 2.8, 33.0, 27.6, 37.6],
    ]
)
MULTIPOLE, MODEL = r"Multipole $\ell$", r"$n = 1$, $Q = 18.4$ μK"


def read_cobe():
    """Return the COBE table as a masked HEALPix map, so that other masks can be tried."""
    table = qmlinfer.read_map("public:cobe/cobe_dmr_53GHz_n16.dat", unit="uK")
    pixels, npix = hp.vec2pix(NSIDE, *table.directions.T), 12 * NSIDE**2
    maps, mask, rms = np.zeros(npix), np.zeros(npix, bool), np.full(npix, np.median(table.rms))
    maps[pixels], mask[pixels], rms[pixels] = table.maps, True, table.rms
    beam = qmlinfer.read_beam("public:cobe/cobe_dmr_beam.dat")
    return {"maps": maps, "mask": mask, "rms": rms, "beam": beam}


def observation(maps, mask, rms, beam):
    return qmlinfer.Observation(maps, mask=mask, noise=qmlinfer.WhiteNoise(rms), beam=beam)


def simulated(experiment):
    """Return a sky drawn for an experiment that COBE was not; windows do not depend on it."""
    obs = observation(**experiment | {"beam": np.r_[experiment["beam"][: LMAX_SIGNAL + 1], 0]})
    return obs.with_maps(qmlinfer.simulate(obs, FIDUCIAL, lmax=LMAX_SIGNAL, rng=0))


def compress(obs, **options):
    return qmlinfer.compress(obs, FIDUCIAL, lmax=LMAX_SIGNAL, **options)


def stacked_panels(count, height, ylabel):
    figure = Figure(figsize=(3.5, height), layout="constrained")
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    axes[-1].set_xlabel(MULTIPOLE)
    figure.supylabel(ylabel, fontsize="medium")
    return figure, axes


def window_figure(panels, xlim):
    """Draw a panel for each (title, band powers, target multipole)."""
    figure, axes = stacked_panels(len(panels), 0.5 + 1.2 * len(panels), r"Window $W_\ell$")
    for ax, (title, points, target) in zip(axes, panels, strict=True):
        (i,) = np.flatnonzero(points.bands[:, 0] == target)
        ax.bar(ELL, points.windows[i], width=0.8)
        ax.text(0.03, 0.9, title, transform=ax.transAxes, va="top")
        width = rf"$\Delta\ell = {points.ell_width[i]:.1f}$"
        ax.text(0.97, 0.9, width, transform=ax.transAxes, va="top", ha="right")
        ax.set(xlim=xlim, ylim=(0, 1.4 * points.windows[i].max()))
        ax.locator_params(axis="x", steps=[1, 5, 10], integer=True)
    return figure


def figure_2(cobe, result):
    """The spectrum, raw and decorrelated, over the scatter that the model predicts."""
    # Two maps of one sky share only its cosmic variance, so the covariance of their
    # cross-spectrum is the mean of F and the part of F that is cosmic variance.
    crossed = compress(observation(**cobe), cross=simulated(cobe)).select(lmax=LMAX)
    result, ell = result.select(lmax=LMAX), ELL[2 : LMAX + 1]
    deconvolve = TO_D[ell, None] * np.linalg.inv(result.fisher)
    cosmic = deconvolve @ (2 * crossed.covariance - result.fisher) @ deconvolve.T

    figure = Figure(figsize=(7.2, 5.2), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="col", width_ratios=[2.3, 1])
    titles = {"raw": "Basic method", "sqrt": r"Uncorrelated, $\mathbf{F}^{1/2}$"}
    for row, (method, title) in zip(axes, titles.items(), strict=True):
        points = qmlinfer.band_powers(result, method)
        windows = points.windows[:, ell]
        sample = np.sqrt(np.diag(windows @ cosmic @ windows.T))
        regions = [(points.errors, "0.88", r"$1\sigma$"), (sample, "0.66", "Cosmic variance")]
        # Noise soars at high l, so the last ten points get a scale of their own.
        for ax, part in zip(row, [ell <= 20, ell > 20], strict=True):
            ax.axhline(LEVEL, color="k", linewidth=1.6, label=MODEL)
            ax.axhline(0, color="k", linewidth=0.4)
            for errors, shade, label in regions:
                limits = LEVEL - errors, LEVEL + errors
                ax.fill_between(points.ell, *limits, color=shade, linewidth=0, label=label)
            bars = np.array([points.ell, points.values, points.errors, points.ell_width])
            ax.errorbar(*bars[:, part], "o", markersize=3, elinewidth=0.7)
        row[0].text(0.03, 0.94, title, transform=row[0].transAxes, va="top")
        row[0].set(xlim=(0, 22.5), ylim=(-2900, 3600), xticks=[0, 5, 10, 15, 20])
        row[1].set(xlim=(17, 32.5), ylim=(-19000, 16000))
    axes[0, 0].legend(loc="lower left")
    figure.supxlabel(MULTIPOLE, fontsize="medium")
    figure.supylabel(r"$D_\ell = \ell(\ell+1)C_\ell/2\pi$ [μK²]", fontsize="medium")
    return figure


def figure_3(result):
    """Windows at different multipoles."""
    raw = qmlinfer.band_powers(result, "raw")
    return window_figure([(rf"$\ell_{{\!*}}\! = {l}$", raw, l) for l in (10, 15, 20)], (1, 30))


def figure_4(cobe):
    """Windows for smaller and smaller parts of the sky."""
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    masks = {
        "Whole sky": True,
        "Galactic cut": cobe["mask"],
        "North only": cobe["mask"] & (height > 0),
        "Cap of radius 25°": height > np.cos(np.radians(25)),
    }
    even = cobe | {"rms": np.median(cobe["rms"])}  # uneven noise would widen the windows too
    results = {title: compress(simulated(even | {"mask": mask})) for title, mask in masks.items()}
    panels = [(title, qmlinfer.band_powers(each, "raw"), 15) for title, each in results.items()]
    return window_figure(panels, (1, 29))


def figure_5(cobe):
    """The map x, and z = C^-1 x for two levels of noise."""
    quiet = cobe | {"rms": cobe["rms"] / PLANCK_GAIN}
    obs, masked = observation(**cobe), np.where(cobe["mask"], cobe["maps"], hp.UNSEEN)
    z = [
        qmlinfer.Estimator(each, lmax=LMAX_SIGNAL).filtered_map(FIDUCIAL)
        for each in (obs, observation(**quiet))
    ]
    panels = {
        r"The map $\mathbf{x}$ [μK]": hp.remove_dipole(masked),
        r"$\mathbf{C}^{-1}\mathbf{x}$ with COBE's noise [1/μK]": z[0],
        rf"$\mathbf{{C}}^{{-1}}\mathbf{{x}}$ with {PLANCK_GAIN} times less noise [1/μK]": z[1],
    }
    return plots.maps(obs, panels)


def figure_6(cobe, result):
    """The windows at l = 30 that go with the maps of Figure 5."""
    results = {
        "Hauser\N{EN DASH}Peebles": qmlinfer.hauser_peebles(
            observation(**cobe), FIDUCIAL, lmax=LMAX_SIGNAL
        ),
        "Optimal": result,
        "Optimal, low noise": compress(simulated(cobe | {"rms": cobe["rms"] / PLANCK_GAIN})),
    }
    panels = [(title, qmlinfer.band_powers(each, "raw"), 30) for title, each in results.items()]
    return window_figure(panels, (1, 42))


def figure_7(result):
    """The window at l = 10, before and after decorrelation."""
    titles = {"raw": "Original", "cholesky_lower": "Cholesky", "sqrt": "Square root"}
    panels = [(title, qmlinfer.band_powers(result, method), 10) for method, title in titles.items()]
    return window_figure(panels, (1, 19))


def figure_8(bands):
    """The eight bands, beside the paper's."""
    figure, (ax,) = stacked_panels(1, 3.0, r"$\delta T = [\ell(\ell+1)C_\ell/2\pi]^{1/2}$ [μK]")
    ax.axhline(np.sqrt(LEVEL), color="0.5", linewidth=0.8, label=MODEL)
    errors = np.abs(bands.interval - bands.values)
    ax.errorbar(bands.ell, bands.values, errors, bands.ell_width, "o", lw=0.9, label="53 GHz")
    ell, _, value, *interval = PUBLISHED.T
    look = {"fmt": "s", "mfc": "w", "lw": 0.6, "label": "Tegmark (1997), 53 + 90 GHz"}
    ax.errorbar(1.05 * ell, value, np.abs(interval - value), **look)  # moved aside to be seen
    ax.set(xscale="log", xlim=(1.4, 30), ylim=(0, 58))
    ax.set_xticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend(loc="upper right", labelspacing=0.2)
    return figure


def table_1(bands):
    lines = [
        "# D and its error in uK^2; delta T = sign(D) sqrt(|D|) in uK, at D and D -+ 1 sigma.",
        "# l_min l_max l_mean l_rms D error delta_T lower upper paper",
    ]
    errors = np.sqrt(np.diag(bands.power_covariance))
    columns = [bands.ell, bands.ell_width, bands.power, errors, bands.values, *bands.interval]
    for (low, high), *row in zip(bands.bands, *columns, PUBLISHED[:, 2], strict=True):
        lines.append(f"{low:3d} {high:3d}" + "".join(f"{value:8.1f}" for value in row))
    return "\n".join(lines) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the folder to write into")
    parser.add_argument("--format", default="pdf", choices=["pdf", "png", "svg"])
    arguments = parser.parse_args()

    cobe = read_cobe()
    result = compress(observation(**cobe))
    bands = qmlinfer.band_powers(result, "sqrt", edges=EDGES, quantity="deltaT")
    with plots.style():
        figures = {
            2: figure_2(cobe, result),
            3: figure_3(result),
            4: figure_4(cobe),
            5: figure_5(cobe),
            6: figure_6(cobe, result),
            7: figure_7(result),
            8: figure_8(bands),
        }
    for number, figure in figures.items():
        plots.save(figure, arguments.output / f"figure_{number}.{arguments.format}")
    (arguments.output / "table_1.txt").write_text(table_1(bands))
    print(table_1(bands), end="")


if __name__ == "__main__":
    main()
