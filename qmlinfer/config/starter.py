"""A commented config to start from. What the files do not say is marked, and is not guessed."""

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.public import PREFIX
from .loading import MARK
from .survey import NOISE_KINDS, Survey, survey

_PATCH = 0.4  # the share of the sky under which the lowest multipoles are not measured
_MOST_BANDS = 30
_PARAMS = {
    "logA": ("{prior: {min: 2.0, max: 4.0}, ref: 3.044}", "ln(10^10 As)"),
    "ns": ("{prior: {min: 0.6, max: 1.4}, ref: 0.965}", "the tilt of the scalar spectrum"),
    "tau": ("{prior: {min: 0.01, max: 0.2}, ref: 0.054}", "the optical depth"),
    "r": ("{prior: {min: 0, max: 1}, ref: 0.01}", "the tensor-to-scalar ratio"),
}

Lines = Iterator[str]


def starting_config(files: Sequence[str], folder: Path) -> str:
    """Return the text of a config for these files, to be saved in `folder`."""
    surveys = [survey(name) for name in dict.fromkeys(files)]
    maps = [each for each in surveys if each.role == "map"]
    if not maps:
        kinds = ", ".join(f"{each.path.name} ({each.role})" for each in surveys)
        raise InputError(
            f"none of the files is a map of the sky: {kinds}. Give a map too; `qmlinfer info FILE` "
            "shows how each is read."
        )
    fields = _shared_fields(maps)
    channels = [_Channel(sky, surveys, fields, folder) for sky in maps]
    lines = [f"# Complete each line that says {MARK}, and check the rest. Then try it with"]
    lines += ["# `qmlinfer run THIS_FILE --dry-run`.", "data:"]
    if len(maps) == 1:
        lines += _indented(channels[0].lines())
    else:
        for name, channel in zip(_names(maps), channels, strict=True):
            lines += [f"  - name: {json.dumps(name)}", *_indented(_indented(channel.lines()))]
        lines += _several(maps)
    used = [*maps, *(file for channel in channels for file in channel.used)]
    lines += [f"# Not used: {json.dumps(each.given)}" for each in surveys if each not in used]
    nside = min(sky.nside for sky in maps)
    sky_share = min(channel.sky_share for channel in channels)
    lines += _estimator(nside, sky_share)
    lines += _inference(fields, is_patch=sky_share < _PATCH, is_alone=len(maps) == 1)
    return "\n".join(lines) + "\n"


class _Channel:
    """The lines of one map, and of the files that go with it."""

    def __init__(self, sky: Survey, surveys: list[Survey], fields: str, folder: Path) -> None:
        self._sky = sky
        self._surveys = surveys
        self._fields = fields
        self._folder = folder
        self._maps = [each for each in surveys if each.role == "map"]
        self.used: list[Survey] = []

    @property
    def sky_share(self) -> float:
        """The most of the sky that can be observed, given the files that `lines` used."""
        pixels = [each.sky_share for each in self.used if each.grid]
        return min([self._sky.sky_share * (1 - self._sky.zeros), *pixels])

    def lines(self) -> Lines:
        sky = self._sky
        missing = f"; its {sky.missing} pixels with no value are left out" * bool(sky.missing)
        yield from self._file("map", sky, sky.grid + missing)
        if sky.fields is None:
            yield _blank("fields", "T, QU or TQU", "then check `params`, which are for T")
            yield _blank("columns", "one for each field", f"the file has {sky.columns}")
        else:
            yield _line("fields", self._fields, f"the file has {sky.fields}")
        if sky.unit is None:
            yield _blank("unit", "K, mK or uK", f"not stated; the values' rms is {sky.rms:.3g}")
        else:
            yield f"# The unit is {sky.unit}."
        if "U" in self._fields and not sky.convention:
            yield _blank("convention", "COSMO or IAU", "the sign of U; HEALPix's own is COSMO")
        yield from self._band()
        yield from self._mask()
        yield "noise:"
        yield from _indented(self._noise())
        yield "beam:"
        yield from _indented(self._beam())
        if sky.is_table:
            yield _blank("pixel_window", "false or the Nside", "as in {nside: 16}")
        else:
            yield _line("pixel_window", "true", "assumed: each pixel is an average over its area")

    def _beside(self, role: str) -> list[Survey]:
        """Return the files of this role that may be this map's, by the words of their names."""

        def likeness(file: Survey, sky: Survey) -> int:
            return len(set(file.words) & set(sky.words))

        files = [each for each in self._surveys if each.role == role]
        if role == "mask" and len(files) == 1:
            return files
        # A file goes with the maps whose names are most like its own.
        return [
            file
            for file in files
            if likeness(file, self._sky) == max(likeness(file, sky) for sky in self._maps)
        ]

    def _file(self, key: str, file: Survey, comment: str = "") -> Lines:
        name = file.given
        if not (name.startswith(PREFIX) or Path(name).is_absolute() or name.startswith("~")):
            name = os.path.relpath(file.path.parent.resolve() / file.path.name, self._folder)
        yield _line(key, json.dumps(name, ensure_ascii=False), comment)
        if file.needs_hdu:
            yield _blank("hdu", "the part to read", "`qmlinfer info` lists them")
        if file.needs_ordering:
            looks = f"; it is smoother as {file.looks}" * bool(file.looks)
            yield _blank("ordering", "ring or nested", f"not stated{looks}")
        if file.grid and not file.frame and any(each.frame for each in self._surveys):
            yield _blank("frame", "galactic, ecliptic or equatorial", "only other files state one")
        elif key == "map" and file.frame:
            yield f"# The frame is {file.frame}."
        elif key == "map":
            yield "# No `frame` is stated. Add it if you cut the Galaxy from a non-Galactic map."

    def _one_of(self, key: str, files: list[Survey]) -> Lines:
        if len(files) == 1:
            self.used += files
            doubt = "check that it is this map's" * (len(self._maps) > 1)
            yield from self._file(key, files[0], doubt)
        else:
            names = ", ".join(json.dumps(each.given) for each in files)
            yield _blank(key, "the right file", f"one of {names}")

    def _band(self) -> Lines:
        sky = self._sky
        if bandpasses := self._beside("bandpass"):
            yield "bandpass:"
            yield from _indented(self._one_of("file", bandpasses))
        elif sky.frequency:
            yield _line("frequency_ghz", f"{sky.frequency[0]:g}", f"from {sky.frequency[1]}")
        elif sky.unit and sky.unit.kind != "CMB":
            yield _blank("frequency_ghz", "the frequency", "to convert the unit")
        elif len(self._maps) > 1:
            yield _blank("frequency_ghz", "the frequency", "or delete the line, for a cleaned map")

    def _mask(self) -> Lines:
        masks = self._beside("mask")
        weights = self._beside("hits") or self._beside("ivar")
        if masks:
            lines = [*self._one_of("file", masks), "# Pixels from 0.5 up count as observed."]
        elif weights:
            cut = _line("relative_threshold", "0.01", "leaves out the shallowest pixels")
            lines = [*self._one_of("file", weights), cut]
        elif self._sky.zeros > 0.01:
            lines = [_blank("file", "a mask", f"{self._sky.zeros:.0%} of the map is exactly zero")]
        elif self._sky.sky_share < 0.95:
            yield "# There is no `mask`: every pixel with a value is used."
            return
        else:
            lines = [_blank("galactic_cut_deg", "a latitude, or 0", "or give a mask's `file`")]
        yield "mask:"
        yield from _indented(iter(lines))

    def _noise(self) -> Lines:
        sky = self._sky
        if sky.noise == "sigma":
            yield "# The table's sigma column is used."
            return
        for kind in NOISE_KINDS:
            if files := self._beside(kind):
                yield from self._one_of(kind, files)
                has_unit = files[0].unit is not None
            elif sky.noise == kind:
                yield from self._file(kind, sky, "the map's own columns")
                has_unit = sky.noise_unit is not None
            else:
                continue
            if kind == "hits":
                yield _blank("uk_arcmin", "the depth at the deepest pixel", "or `sigma0`, per hit")
            elif not has_unit:
                yield _blank("unit", "K, mK or uK", "that of the rms which these values stand for")
            return
        for matrix in self._beside("matrix"):
            yield f"# {json.dumps(matrix.given)} can serve here as `ivar` or as `variance`."
        others = "or `rms` a pixel, or `add_rms` if it has none"
        yield _blank("uk_arcmin" if not sky.is_table else "rms", "the white noise level", others)

    def _beam(self) -> Lines:
        if beams := self._beside("beam"):
            yield from self._one_of("file", beams)
        elif fwhm := self._sky.fwhm:
            yield _line("fwhm_arcmin", f"{fwhm[0]:g}", f"from {fwhm[1]}; taken to be Gaussian")
        else:
            yield _blank("fwhm_arcmin", "the width of the beam, or 0", "or give a `file` of b_l")


def _shared_fields(maps: list[Survey]) -> str:
    known = [sky.fields for sky in maps if sky.fields] or ["T"]
    if shared := "".join(field for field in "TQU" if all(field in each for each in known)):
        return shared
    held = ", ".join(f"{sky.path.name} has {sky.fields}" for sky in maps)
    raise InputError(f"the maps share no field: {held}. Make one config for each kind.")


def _names(maps: list[Survey]) -> list[str]:
    """Name each map by the words that set its file apart."""
    common = set.intersection(*(set(sky.words) for sky in maps))
    names = ["_".join(word for word in sky.words if word not in common) for sky in maps]
    if all(names) and len(set(names)) == len(names):
        return [re.sub(r"^(?=\d)", "map_", name) for name in names]
    return [f"map_{number}" for number in range(len(maps))]


def _several(maps: list[Survey]) -> Lines:
    yield _line("channels", "joint", "loses nothing; `cross` has no noise bias; `combine` averages")
    frequencies = {sky.frequency and sky.frequency[0] for sky in maps}
    if len(frequencies) > 1 or None in frequencies:
        how = "and add their `params`; or delete the line, for maps of the CMB alone"
        yield _blank("foregrounds", "a list such as [dust, sync]", how)


def _estimator(nside: float, sky_share: float) -> Lines:
    lmax = max(round(2 * nside), 2)
    is_patch = sky_share < _PATCH
    # A patch of radius R mixes multipoles within about pi / R on either side.
    radius = math.acos(1 - 2 * min(max(sky_share, 1e-6), 1))
    blur = math.ceil(2 * math.pi / radius) if is_patch else 1
    width = max(blur, math.ceil(lmax / _MOST_BANDS) if lmax > 64 else 1)
    yield "estimator:"
    if is_patch:
        lmin = max(min(blur, lmax // 2), 2)
        yield _line("  lmin", str(lmin), f"the maps cover {100 * sky_share:.2g}% of the sky")
        yield "  # If the maps are filtered, raise lmin or give each a `transfer_function`."
    yield _line("  lmax", str(lmax), "set by the pixels; lower it if the beam leaves no signal")
    lmax_signal = max(round(3 * nside) - 1, lmax)
    yield _line("  lmax_signal", str(lmax_signal), "the sky is modelled up to here")
    if width > 1:
        yield _line("  bands", str(min(width, max(lmax // 2, 1))), "multipoles in each")
    if nside > 256:
        yield "# Maps this fine are slow. For a first look, add a `downgrade` and lower the lmax."


def _inference(fields: str, *, is_patch: bool, is_alone: bool) -> Lines:
    names = ["logA", "ns"] if "T" in fields else []
    if "U" in fields:
        names += ["r"] if is_patch else ["tau", "r"]
    yield "theory: camb"
    yield _line("params", "", "a suggestion; all others keep their Planck 2018 values")
    for name in names:
        yield _line(f"  {name}", *_PARAMS[name])
    kind = "hamimeche_lewis" if is_alone else "chi2"
    yield _line("likelihood", kind, "chi2 is quickest; hamimeche_lewis is better with few modes")
    yield "seed: 1"


def _line(key: str, value: str, comment: str = "") -> str:
    comment = " ".join(comment.split())  # a header's text must not start a new line
    return f"{key}: {value}".rstrip() + f"   # {comment}" * bool(comment)


def _blank(key: str, what: str, comment: str) -> str:
    return _line(key, f"{MARK} {what}", comment)


def _indented(lines: Lines) -> Lines:
    return (f"  {line}" for line in lines)
