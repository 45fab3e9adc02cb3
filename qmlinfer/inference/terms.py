"""The members of a list of likelihoods, as users give them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

from ..errors import InputError
from ..estimator.quadratic import Estimator
from ..estimator.result import Compression
from ..parallel import Executor
from ..sky.spectra import kind_of, maps_of
from ..storage import fingerprint
from .likelihoods.base import ChiSquared, Likelihood
from .likelihoods.exact import ExactLikelihood, require_exact
from .likelihoods.external import GaussianPrior, OwnLikelihood
from .likelihoods.hamimeche_lewis import HamimecheLewis
from .likelihoods.held import Held
from .likelihoods.kinds import KINDS, compressed_likelihood
from .likelihoods.published import Published

_FORMS = {
    ChiSquared: "chi2",
    HamimecheLewis: "hamimeche_lewis",
    ExactLikelihood: "exact",
    Likelihood: "likelihood",
    Published: "published",
    GaussianPrior: "prior",
}


@dataclass(frozen=True, eq=False)
class Term:
    """One member of a list of likelihoods, with its options. Their ln L are added.

    Parameters
    ----------
    data
        An `Estimator`, a `Compression`, a `Likelihood`, `Published` band powers, a `GaussianPrior`,
        or a ``function(spectra, params)`` that returns ln L. The function is given the CMB's C_l
        and every parameter, the derived ones too.
    kind
        For an estimator or a compression: "chi2" (the default), "hamimeche_lewis" or "exact".
    spectra, lmin, lmax
        For the same: the rows to use, as for `Compression.select`. The exact likelihood holds the
        other multipoles at the fiducial. For a function, `lmax` is how far it needs the spectra.
    name
        What results and warnings call it.
    compression
        For an estimator: its compression, if that is already made.
    """

    data: Any
    _: KW_ONLY
    kind: str | None = None
    spectra: Any = None
    lmin: int | None = None
    lmax: int | None = None
    name: str | None = None
    compression: Compression | None = None

    def __post_init__(self) -> None:
        data = self.data
        what = type(data).__name__
        if self.compression is not None and self.estimator is None:
            raise InputError("a compression's fiducial is fixed: fit an Estimator to change it.")
        if isinstance(data, Estimator | Compression):
            self._check_kind()
        elif isinstance(data, type) or not callable(data):
            raise InputError(
                "a likelihood needs a Compression or an Estimator (or is Published, a "
                f"GaussianPrior or a function), not a {what}: make one with compress(), or read "
                "one with load()."
            )
        elif self.kind or set(self.selection) - ({"lmax"} if self.form == "function" else set()):
            raise InputError(
                f"`kind`, `spectra`, `lmin` and `lmax` choose from an Estimator or a Compression, "
                f"and cannot change a {what}. Leave them out."
            )

    def _check_kind(self) -> None:
        if self.form not in KINDS:
            raise InputError(f"unknown likelihood {self.kind!r}: choose from {', '.join(KINDS)}.")
        if self.form == "exact":
            require_exact(self.data)
            if self.spectra is not None:
                raise InputError(
                    "the exact likelihood cannot leave out spectra. Give it only `lmin` and "
                    "`lmax`, or use the Hamimeche-Lewis likelihood."
                )

    @property
    def form(self) -> str:
        """The `kind`, or else "published", "prior", "function" or a user's own "likelihood"."""
        if isinstance(self.data, Estimator | Compression):
            return self.kind or "chi2"
        return next((v for k, v in _FORMS.items() if isinstance(self.data, k)), "function")

    @property
    def estimator(self) -> Estimator | None:
        return self.data if isinstance(self.data, Estimator) else None

    @property
    def selection(self) -> dict[str, Any]:
        options = {"spectra": self.spectra, "lmin": self.lmin, "lmax": self.lmax}
        return {key: value for key, value in options.items() if value is not None}

    @property
    def reach(self) -> int:
        """How far the spectra are needed."""
        if isinstance(self.data, Estimator | Compression):
            return self.data.lmax_signal
        return int(self.lmax or 2) if self.form in ("function", "prior") else self.data.lmax

    @property
    def whole(self) -> Compression | None:
        """Its compression with all the rows, if it has one."""
        if isinstance(self.data, Likelihood):
            return self.data.compression
        return self.data if isinstance(self.data, Compression) else self.compression

    @cached_property
    def chosen(self) -> Compression | None:
        """Its compression with the rows that it uses."""
        whole = self.whole
        return whole.select(**self.selection) if whole and self.selection else whole

    def likelihood(self, executor: Executor | None = None) -> Any:
        """Return what gives its ln L."""
        if self.form == "function":
            return OwnLikelihood(self.data, str(self.name))
        if not isinstance(self.data, Estimator | Compression):
            return self.data
        if self.whole is None or self.chosen is None:
            raise InputError(
                "a likelihood needs a Compression, not an Estimator: fit it first, and give the "
                "fit's `likelihoods`."
            )
        if self.form != "exact":
            return compressed_likelihood(self.form, self.chosen)
        assert self.estimator is not None
        exact = ExactLikelihood(self.estimator, self.whole, executor=executor)
        return Held(exact, *self._multipoles()) if self.selection else exact

    def guide(self) -> Any:
        """Return what a fit minimises. An iterated chi-squared ends on the exact maximum."""
        if self.chosen is None or (self.form in ("chi2", "hamimeche_lewis") and not self.estimator):
            return self.likelihood()
        return ChiSquared(self.chosen)

    def _multipoles(self) -> tuple[int, int]:
        """Return the first and last multipole that the exact likelihood uses."""
        return self.lmin or 2, min(self.lmax or self.reach, self.reach)

    def claims(self, *, forecast: bool) -> set[tuple[str, str, int]]:
        """Return the map, spectrum and multipole of all that it measures."""
        if isinstance(self.data, Published):
            data = self.data.dataset
            points = (data.points[i] for i in data.used)
            return {
                (f"{data.name}/{each}", kind_of(name), round(ell))
                for name, ell in points
                for each in maps_of(name) or [""]
            }
        if self.whole is None or self.chosen is None:
            return set()
        # The maps of a forecast are mostly zero, so they are told apart by all their inputs.
        hashes = self.whole.provenance.get("hashes") or [{"maps": fingerprint(self.whole.y)}]
        maps = [fingerprint(each) if forecast else each["maps"] for each in hashes]
        by_name = dict(zip(self.whole.tracers, maps, strict=False))
        rows = zip(self.chosen.rows, self.chosen.bands.tolist(), strict=True)
        ranges = {(name, first, last) for (name, _), (first, last) in rows}
        if self.form == "exact":
            ranges = {(name, *self._multipoles()) for name in self.whole.spectra}
        return {
            (each, kind_of(name), ell)
            for name, first, last in ranges
            for each in [by_name[one] for one in maps_of(name) if one in by_name] or maps
            for ell in range(first, last + 1)
        }


def as_terms(data: Any, select: Mapping[str, Any] | None = None) -> list[Term]:
    """Return one likelihood, or a list of them, as terms that each have a name of their own."""
    members = data if isinstance(data, list | tuple) else [data]
    if not members:
        raise InputError("the list of likelihoods is empty: give at least one.")
    terms = [each if isinstance(each, Term) else Term(each) for each in members]
    if select:
        if len(terms) > 1 or terms[0].selection:
            raise InputError("`select` is for one likelihood. Give each Term its own multipoles.")
        terms = [replace(terms[0], **select)]
    given = Counter(term.name for term in terms if term.name)
    if twice := [name for name, count in given.items() if count > 1]:
        raise InputError(f"two likelihoods are named {twice[0]}. Rename one.")
    names = [term.name or _usual_name(term) for term in terms]
    return [
        term if term.name else replace(term, name=name + f"_{i + 1}" * (names.count(name) > 1))
        for i, (term, name) in enumerate(zip(terms, names, strict=True))
    ]


def _usual_name(term: Term) -> str:
    if isinstance(term.data, Published):
        return term.data.dataset.name
    return getattr(term.data, "__name__", term.form).strip("<>")


def estimators_of(terms: Sequence[Term]) -> list[Estimator]:
    """Return each estimator once, in order."""
    return list(dict.fromkeys(term.estimator for term in terms if term.estimator))


def with_compressions(terms: Sequence[Term], compressions: Sequence[Compression]) -> list[Term]:
    """Return the terms with these compressions, one for each of `estimators_of`."""
    made = dict(zip(estimators_of(terms), compressions, strict=True))
    return [replace(t, compression=made[t.estimator]) if t.estimator else t for t in terms]


def refuse_double_counting(terms: Sequence[Term], *, forecast: bool = False) -> None:
    """Refuse two terms that use one multipole of one spectrum of one map."""
    if len(terms) < 2:
        return
    claims = [(term.name, term.claims(forecast=forecast)) for term in terms]
    for (first, ours), (second, theirs) in combinations(claims, 2):
        if shared := ours & theirs:
            kinds = ", ".join(sorted({kind for _, kind, _ in shared}))
            ells = [ell for _, _, ell in shared]
            raise InputError(
                f"the likelihoods {first} and {second} both use {kinds} of the same map, at l = "
                f"{min(ells)}..{max(ells)}, which would count it twice. Part them with `lmin`, "
                "`lmax` or `spectra`."
            )
