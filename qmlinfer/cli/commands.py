"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .._version import __version__
from ..errors import InputError
from .jobs import finish, show_chain, working_on
from .terminal import terminal

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Config = Annotated[Path, Argument(metavar="CONFIG", help="A YAML config.")]
Output = Annotated[
    str | None, Option("-o", "--output", metavar="ROOT", help="Write to ROOT.*, as in chains/sky.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key: estimator.lmax=32. Repeatable."),
]
Force = Annotated[bool, Option("--force", help="Replace an earlier run's results.")]
DryRun = Annotated[
    bool, Option("--dry-run", help="Show how the inputs are understood and the cost, and stop.")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"qmlinfer {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """From CMB maps to parameter constraints, without losing information.

    Try `qmlinfer demo`. An interrupted command resumes when it is run again.

    Exit status: 0 done; 1 a calculation failed; 2 a mistake in the input; 3 results were written
    but have not converged.
    """


@app.command()
def demo(
    output: Output = None, overrides: Set = None, force: Force = False, dry_run: DryRun = False
) -> None:
    """Recover logA and ns from a simulated sky, with no input files."""
    run(Path(__file__).parents[1] / "demo.yaml", output, overrides, force, dry_run)


@app.command()
def compress(
    config: Config,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
    dry_run: DryRun = False,
) -> None:
    """Compress the maps to y and F at the fiducial.

    Writes ROOT.qml.h5 and ROOT.bandpowers.txt.
    """
    with working_on(config, overrides, output, force, dry_run) as job:
        from ..pipeline import runs

        result = runs.compress(job)
        chi2 = result.chi2(result.fiducial)
        print(f"At the fiducial: chi^2 = {chi2:.1f} for {result.dof} degrees of freedom")
        finish(job)


@app.command()
def fit(
    config: Config,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
    dry_run: DryRun = False,
) -> None:
    """Compress and fit, iterating the fiducial.

    Writes what `compress` does, at the last fiducial, and ROOT.fit.json. For several named maps,
    also ROOT.nulls.txt; with foregrounds, ROOT.cmb.bandpowers.txt and ROOT.cleaned.fits.
    """
    with working_on(config, overrides, output, force, dry_run) as job:
        from ..pipeline import runs

        result = runs.fit(job)
        print(result.summary())
        finish(job, fit=result.converged)


@app.command()
def run(
    config: Config,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
    dry_run: DryRun = False,
) -> None:
    """Go from maps to chains, figures and a report.

    Writes what `fit` does, the GetDist chains ROOT_1.txt..., ROOT.constraints.txt,
    ROOT.spectrum.png, ROOT.triangle.png and ROOT.report.html.
    """
    with working_on(config, overrides, output, force, dry_run) as job:
        from ..pipeline import runs

        results = runs.run(job)
        show_chain(job, results.fit, results.chain)


@app.command()
def sample(
    config: Config,
    compression: Annotated[
        Path | None, Option(metavar="FILE", help="The compression; by default ROOT.qml.h5.")
    ] = None,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
) -> None:
    """Sample from a saved compression, with no maps.

    Writes the chains, ROOT.constraints.txt and ROOT.triangle.png.
    """
    with working_on(config, overrides, output, force, dry_run=False) as job:
        from ..pipeline import runs

        show_chain(job, *runs.sample(job, compression))


@app.command()
def forecast(
    config: Config,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
    dry_run: DryRun = False,
) -> None:
    """Forecast the parameters' errors, without data.

    Describe the experiment with `data.simulate.nside` in place of a map. Writes
    ROOT.forecast.json and ROOT.forecast.png.
    """
    with working_on(config, overrides, output, force, dry_run) as job:
        from ..pipeline import studies

        print(studies.forecast(job).summary())
        finish(job)


@app.command()
def simulate(
    config: Config,
    skies: Annotated[
        int | None, Option("-n", "--skies", min=1, help="How many: by default 1, or 500 to check.")
    ] = None,
    check_fisher: Annotated[
        bool, Option("--check-fisher", help="Write nothing, but check F against the skies.")
    ] = False,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
) -> None:
    """Write seeded skies with a config's mask, beam and noise.

    Writes ROOT.sky_0001.fits and so on; for named maps, ROOT.sky_0001.NAME.fits.
    """
    with working_on(config, overrides, output, force, dry_run=False) as job:
        from ..pipeline import studies

        if not check_fisher:
            studies.simulate(job, skies or 1)
            finish(job)
            return
        skies = skies or 500
        found = studies.check_fisher(job, skies)
        print(f"Simulated less computed, over {skies} skies, in standard errors (rms 1 is right):")
        deviations = {"mean": found.mean_deviation, "covariance": found.covariance_deviation}
        for name, pulls in deviations.items():
            rms = (pulls**2).mean() ** 0.5
            print(f"{name} of y: rms {rms:.2f}, largest {abs(pulls).max():.1f}")


@app.command()
def calibrate(
    config: Config,
    skies: Annotated[int, Option("-n", "--skies", min=2, help="How many.")] = 500,
    likelihood: Annotated[
        list[str] | None,
        Option(
            metavar="KIND", help="chi2, hamimeche_lewis or exact, if not the config's. Repeatable."
        ),
    ] = None,
    fiducial: Annotated[
        str, Option(help="iterated for each sky, or truth: far quicker, and kinder to chi2.")
    ] = "iterated",
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
) -> None:
    """Measure bias, scatter and coverage on simulated skies.

    Writes ROOT.calibration.json and ROOT.calibration.png.
    """
    with working_on(config, overrides, output, force, dry_run=False) as job:
        from ..pipeline import studies

        print(studies.calibrate(job, skies, likelihood or [], fiducial).summary())
        finish(job)


@app.command("filter")
def filter_(
    config: Config,
    skies: Annotated[
        int | None, Option("-n", "--skies", min=2, help="Estimate the noise map from so many.")
    ] = None,
    output: Output = None,
    overrides: Set = None,
    force: Force = False,
) -> None:
    """Write the filtered map z = C^-1 x and its noise map.

    Writes ROOT.filtered.fits, ROOT.filtered_noise.fits and ROOT.filtered.png; for named maps,
    ROOT.filtered.NAME.fits and so on.
    """
    with working_on(config, overrides, output, force, dry_run=False) as job:
        from ..pipeline import studies

        studies.filtered(job, skies)
        finish(job)


@app.command()
def bandpowers(
    source: Annotated[
        Path, Argument(metavar="FILE", help="A compression, its root or its config.")
    ],
    method: Annotated[
        str | None,
        Option(help="sqrt (default), raw, deconvolved, cholesky_lower, cholesky_upper or pca."),
    ] = None,
    width: Annotated[int | None, Option(min=1, help="Multipoles in a band.")] = None,
    edges: Annotated[str | None, Option(help="Band edges, as in 2,5,10,31.")] = None,
    quantity: Annotated[str | None, Option(help="D (default), C or deltaT.")] = None,
    cmb: Annotated[
        bool, Option("--cmb", help="Those of the CMB, with the foregrounds marginalised.")
    ] = False,
    sacc: Annotated[bool, Option("--sacc", help="Also write ROOT.sacc.fits.")] = False,
    output: Output = None,
    force: Force = False,
) -> None:
    """Print the band powers of a saved compression.

    With -o, also writes ROOT.bandpowers.txt, their windows and covariance, and ROOT.spectrum.png.
    """
    with terminal():
        from ..pipeline.saved import saved_band_powers
        from ..results.bandpowers import format_band_powers

        try:
            bands = edges and [int(edge) for edge in edges.replace(",", " ").split()]
        except ValueError:
            raise InputError(f"--edges takes multipoles, as in 2,5,10; not {edges!r}.") from None
        given = {"method": method, "edges": bands, "width": width, "quantity": quantity}
        options = {key: value for key, value in given.items() if value is not None}
        points = saved_band_powers(source, output, sacc=sacc, force=force, cmb=cmb, **options)
        print(format_band_powers(points), end="")


@app.command()
def plot(
    roots: Annotated[
        list[str], Argument(metavar="ROOT...", help="One run, or several to overlay.")
    ],
    params: Annotated[
        list[str] | None, Option("-p", "--param", help="A parameter to draw. Repeatable.")
    ] = None,
    labels: Annotated[
        list[str] | None, Option("--label", help="The legend of each run. Repeatable.")
    ] = None,
    suffix: Annotated[str, Option("--format", help="png, pdf or svg.")] = "png",
    output: Output = None,
    force: Force = False,
) -> None:
    """Redraw the figures of a saved run, or overlay several chains.

    Writes ROOT.triangle.png, ROOT.spectrum.png and, if it is missing, ROOT.report.html; for
    several runs, ROOT.overlay.png.
    """
    with terminal():
        from ..pipeline.saved import redraw

        for path in redraw(roots, output, params=params, labels=labels, suffix=suffix, force=force):
            print(path)


@app.command()
def info(
    file: Annotated[str, Argument(help="A map, mask, spectrum, beam, data set or result.")],
    hdu: Annotated[
        str | None, Option(help="One FITS extension or .npz array, by name or number.")
    ] = None,
) -> None:
    """Show what qmlinfer makes of a file."""
    with terminal():
        from ..results.info import describe

        print(describe(file, hdu))
