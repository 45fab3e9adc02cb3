"""A saved compression as a Cobaya likelihood, to be combined with other data."""

from typing import Any

from .errors import InputError
from .estimator.result import load
from .inference.likelihoods.kinds import compressed_likelihood
from .sky.spectra import kind_of
from .theory.microwave.model import SkyModel

try:
    from cobaya.likelihood import Likelihood
except ImportError as error:
    raise ImportError("qmlinfer.cobaya needs Cobaya: install qmlinfer[cobaya].") from error

# Lensing moves E power from l of about 1000 into BB at every l, and Cobaya's theory codes compute
# no further than they are asked to.
_LEAST_LMAX = 1000


class QML(Likelihood):
    """The likelihood that Cobaya's input names ``qmlinfer.cobaya.QML``.

    It takes lensed TT, EE, BB and TE from any theory code that gives ``Cl``. Their TB and EB are
    zero. Foreground and instrument parameters go in Cobaya's ``params``, and are fast.

    Attributes
    ----------
    compression
        The path of a saved compression.
    kind
        "chi2" or "hamimeche_lewis".
    spectra, lmin, lmax
        The rows to use, as for `Compression.select`; by default all.
    foregrounds
        As for `Model`.
    """

    type = "CMB"

    compression: Any = None
    kind: str = "chi2"
    spectra: Any = None
    lmin: int = 2
    lmax: int | None = None
    foregrounds: Any = None

    def initialize(self) -> None:
        if self.compression is None:
            raise InputError("qmlinfer.cobaya.QML needs `compression`, the path of a ROOT.qml.h5.")
        chosen = load(self.compression).select(self.spectra, lmin=self.lmin, lmax=self.lmax)
        self._likelihood = compressed_likelihood(self.kind, chosen)
        kinds = dict.fromkeys(map(kind_of, chosen.spectra))
        self._names = [name for name in kinds if name not in ("TB", "EB")]
        self._sky = SkyModel(chosen.tracers, self.foregrounds or (), chosen.sky_fields.letters)
        for doubt in chosen.warnings:
            self.log.warning("When %s was made: %s", self.compression, doubt)

    def get_can_support_params(self) -> list[str]:
        return list(self._sky.labels)

    def initialize_with_params(self) -> None:
        self._sky.check(self.input_params)

    def get_requirements(self) -> dict[str, Any]:
        lmax = max(self._likelihood.lmax, _LEAST_LMAX)
        return {"Cl": {name.lower(): lmax for name in self._names}}

    def logp(self, **params: Any) -> float:
        cl = self.provider.get_Cl(ell_factor=False, units="muK2")
        cmb = {name: cl[name.lower()] for name in self._names}
        return float(self._likelihood(self._sky(cmb, params, self._likelihood.lmax)))
