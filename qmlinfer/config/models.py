"""From a config's `theory`, `params` and `fiducial` to a model and to spectra."""

from typing import TYPE_CHECKING, Any

from .._types import Spectra
from ..errors import InputError
from ..io.record import note
from ..io.spectra import read_spectra
from .params import Param
from .schema import Config
from .section import blaming

if TYPE_CHECKING:
    from ..inference.model import Model


def build_model(config: Config) -> "Model":
    """Return the config's theory with its priors and fixed values."""
    from ..inference.model import Model

    labels = {name: param.latex for name, param in config.params.items() if param.latex}
    theory, params = _theory(config), {}
    for name, param in config.params.items():
        with blaming(f"params.{name}"):
            params[name] = _prior_or_value(param)
    with blaming("params"):
        return Model(theory, params, labels=labels)


def fiducial_spectra(config: Config, model: "Model | None" = None) -> Spectra:
    """Return the spectra of the `fiducial` file, or else the model's at its reference values.

    Inside `io.record.recording()`, the file and how it was understood are recorded.
    """
    if config.fiducial is None:
        note("fiducial", "the theory at the reference values")
        return (model or build_model(config)).spectra({}, config.lmax_signal)
    with blaming("fiducial"):
        options = config.fiducial.options("file")
        spectra = read_spectra(config.fiducial.file, lmax=config.lmax_signal, **options)
        fields = config.data[0].fields if config.data else ""
        for name, field in (("TT", "T"), ("EE", "Q")):
            if field in fields and name not in spectra:
                raise InputError(
                    f"{config.fiducial.file} has {', '.join(spectra)} but no {name}, which "
                    f"`fields: {fields}` needs. Give a file that has it, or check `columns`."
                )
    return spectra


def true_params(config: Config) -> dict[str, float]:
    """Return the parameter values that `simulate.params` gives the sky; empty for real maps."""
    return next((c.simulate.params for c in config.data if c.simulate and c.simulate.params), {})


def simulated_spectra(config: Config) -> Spectra:
    """Return the theory at the true values; parameters without one take their reference."""
    from ..inference.model import Model

    params = {name: _prior_or_value(param) for name, param in config.params.items()}
    return Model(_theory(config), params | true_params(config)).spectra({}, config.lmax_signal)


def _theory(config: Config) -> Any:
    if config.theory.camb is None:
        from ..theory.sachs_wolfe import SachsWolfe

        return SachsWolfe()
    from ..theory.camb import CAMB

    with blaming("theory.camb"):
        return CAMB(**config.theory.camb)


def _prior_or_value(param: Param) -> Any:
    from ..inference.priors import Normal, Uniform

    if (prior := param.prior) is None:
        return param.value
    low, high = prior.bounds
    if prior.dist == "uniform":
        return Uniform(low, high, ref=param.reference)
    return Normal(prior.loc, prior.scale, ref=param.reference, min=low, max=high)
