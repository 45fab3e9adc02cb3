"""From a config's `theory`, `params` and `fiducial` to a model and to spectra."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from .._types import Spectra
from ..errors import InputError, warn
from ..inference.model import Model
from ..inference.priors import Normal, Prior, Uniform
from ..io.spectra import read_spectra
from ..theory.base import Theory
from ..theory.camb import CAMB, DERIVED
from ..theory.microwave.names import is_for_sky, parameters_of
from ..theory.sachs_wolfe import SachsWolfe
from .params import PLANCK_NAMES, Param
from .params import Theory as TheorySection
from .schema import Config, FiducialSection
from .section import blaming, listed, suggestion


def build_model(config: Config) -> Model:
    """Return the config's theory with its priors and fixed values."""
    if mistakes := theory_mistakes(config.theory, config.params):
        raise InputError(listed(mistakes))
    params = {_own_name(config.theory, name): param for name, param in config.params.items()}
    _warn_of_idle_limits(params, config.theory.camb or {})
    inputs = {name: _prior_or_value(param) for name, param in params.items() if param.is_input}
    derived = [name for name, param in params.items() if _is_output(param)]
    labels = {name: param.latex for name, param in params.items() if param.latex}
    theory = _theory(config.theory.camb, derived)
    with blaming("params"):
        return Model(theory, inputs, labels=labels, foregrounds=config.foregrounds)


def theory_mistakes(section: TheorySection, params: Mapping[str, Param]) -> list[str]:
    """Return a message for each setting and parameter name that the theory refuses."""
    settings = section.camb or {}
    names = [_own_name(section, name) for name in params]
    inputs = [name for name, param in zip(names, params.values(), strict=True) if param.is_input]
    # Those of the foregrounds and the instrument are checked against the maps.
    inputs = [name for name in inputs if not is_for_sky(name)]

    def check(keys: list[str], parameters: list[str]) -> None:
        chosen = None if section.camb is None else {key: settings[key] for key in keys}
        _theory(chosen, []).check(parameters)

    # A choice of model decides which other settings exist.
    keys = sorted(settings, key=lambda key: not key.endswith("_model"))
    keys, bad_settings = _sift(keys, lambda some: check(some, []))
    _, bad_inputs = _sift(inputs, lambda some: check(keys, some))
    mistakes = [f"theory: {text}" for text in bad_settings]
    mistakes += [f"params: {text}" for text in bad_inputs]
    for name in sorted({name for name in names if names.count(name) > 1}):
        mistakes.append(f"params: {name} is also given under Planck's name for it. Keep one.")
    known = {} if section.camb is None else DERIVED
    for name, param in zip(names, params.values(), strict=True):
        if not param.is_input and name not in known:
            hint = f" To derive one: {suggestion(name, known)}" if known else ""
            mistakes.append(
                f"params.{name}: the theory derives no such parameter. To set it, give a `prior` "
                f"or a `value`.{hint}"
            )
    return mistakes


def has_sky_model(config: Config) -> bool:
    """Tell whether foregrounds or an instrument stand between the CMB and the maps' spectra."""
    return bool(config.foregrounds) or any(map(is_for_sky, config.params))


def fiducial_spectra(config: Config, model: Model | None = None) -> Spectra:
    """Return the CMB of the `fiducial` file, or else the model's at its reference values.

    Inside `io.record.recording()`, the file and how it was understood are recorded.
    """
    if config.fiducial is None:
        return (model or build_model(config)).spectra({}, config.lmax_signal)
    with blaming("fiducial"):
        return spectra_in(config.fiducial, config)


def spectra_in(section: FiducialSection, config: Config) -> Spectra:
    """Read a table of spectra, which must have those that the config's maps need."""
    spectra = read_spectra(section.file, lmax=config.lmax_signal, **section.options("file"))
    fields = config.data[0].fields if config.data else ""
    for name, field in (("TT", "T"), ("EE", "Q")):
        if field in fields and name not in spectra:
            raise InputError(
                f"{section.file} has {', '.join(spectra)} but no {name}, which "
                f"`fields: {fields}` needs. Give a file that has it, or check `columns`."
            )
    return spectra


def true_params(config: Config) -> dict[str, float]:
    """Return the parameter values that `simulate.params` gives the sky; empty for real maps."""
    return next((c.simulate.params for c in config.data if c.simulate and c.simulate.params), {})


def simulated_spectra(config: Config, maps: Any = None) -> Spectra:
    """Return the CMB's spectra at the true values, or those that these `maps` then have.

    Parameters without a true value take their reference. But maps that `simulate.add` puts in
    take the place of the model's foregrounds, whose amplitudes are then zero.
    """
    model = build_model(config)
    truth = true_params(config)
    if adds_maps(config):
        parameters = parameters_of(model.foregrounds, "TEB")
        amplitudes = [name for name, each in parameters.items() if each.default is None]
        truth = {name: 0.0 for name in amplitudes if name in model.reference} | truth
    with blaming("data.simulate.params"):
        return model.spectra(truth, config.lmax_signal, maps=maps)


def adds_maps(config: Config) -> bool:
    """Tell whether foreground maps are added to the simulated sky."""
    return any(channel.simulate and channel.simulate.add for channel in config.data)


def _theory(settings: Mapping[str, Any] | None, derived: list[str]) -> Theory:
    return SachsWolfe() if settings is None else CAMB(derived=derived, **settings)


def _own_name(section: TheorySection, name: str) -> str:
    return name if section.camb is None else PLANCK_NAMES.get(name, name)


def _is_output(param: Param) -> bool:
    return not param.is_input and param.derived is not False


def _sift(names: list[str], check: Callable[[list[str]], None]) -> tuple[list[str], list[str]]:
    """Return the names that pass a check together, and its complaint at each of the others."""
    with suppress(InputError):
        check(names)
        return names, []
    passed: list[str] = []
    complaints = []
    for name in names:
        try:
            check([*passed, name])
            passed.append(name)
        except InputError as error:
            complaints.append(str(error))
    return passed, complaints


def _warn_of_idle_limits(params: Mapping[str, Param], settings: Mapping[str, Any]) -> None:
    """Outside a `prior`, `min` and `max` cut nothing, in Cobaya too. Say so if they seem to."""
    for name, param in params.items():
        low, high = param.prior.bounds if param.prior else (-math.inf, math.inf)
        if name == "H0" and not param.is_input:
            low, high = settings.get("theta_H0_range") or (low, high)
        cuts_below = param.min is not None and param.min > low
        cuts_above = param.max is not None and param.max < high
        if cuts_below or cuts_above:
            warn(
                f"params.{name}: `min` and `max` outside a `prior` cut no samples. To sample "
                f"{name} between them, put them inside its `prior`."
            )


def _prior_or_value(param: Param) -> Prior | float:
    if (prior := param.prior) is None:
        assert isinstance(param.value, float)
        return param.value
    low, high = prior.bounds
    if prior.dist == "uniform":
        return Uniform(low, high, ref=param.reference)
    assert prior.scale is not None
    return Normal(prior.centre, prior.scale, ref=param.reference, min=low, max=high)
