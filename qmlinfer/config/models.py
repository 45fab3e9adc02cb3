"""From a config's `theory`, `params` and `fiducial` to a model and to spectra."""

from .._types import Spectra
from ..errors import InputError
from ..inference.model import Model
from ..inference.priors import Normal, Prior, Uniform
from ..io.spectra import read_spectra
from ..theory.base import Theory
from ..theory.camb import CAMB
from ..theory.sachs_wolfe import SachsWolfe
from .params import Param
from .schema import Config
from .section import blaming


def build_model(config: Config) -> Model:
    """Return the config's theory with its priors and fixed values."""
    labels = {name: param.latex for name, param in config.params.items() if param.latex}
    params = {name: _prior_or_value(param) for name, param in config.params.items()}
    theory = _theory(config)
    with blaming("params"):
        return Model(theory, params, labels=labels)


def fiducial_spectra(config: Config, model: Model | None = None) -> Spectra:
    """Return the spectra of the `fiducial` file, or else the model's at its reference values.

    Inside `io.record.recording()`, the file and how it was understood are recorded.
    """
    if config.fiducial is None:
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
    model = build_model(config)
    with blaming("data.simulate.params"):
        return model.spectra(true_params(config), config.lmax_signal)


def _theory(config: Config) -> Theory:
    with blaming("theory"):
        return SachsWolfe() if config.theory.camb is None else CAMB(**config.theory.camb)


def _prior_or_value(param: Param) -> Prior | float:
    if (prior := param.prior) is None:
        assert param.value is not None
        return param.value
    low, high = prior.bounds
    if prior.dist == "uniform":
        return Uniform(low, high, ref=param.reference)
    assert prior.scale is not None
    return Normal(prior.centre, prior.scale, ref=param.reference, min=low, max=high)
