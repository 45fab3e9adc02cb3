"""Type aliases that every layer shares."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]
StrPath = str | os.PathLike[str]

#: C_l in uK^2 from l = 0 along the last axis, by name ("TT", "EE", ...). A missing one is zero.
Spectra = Mapping[str, Array]

#: Called as ``progress(label, done, total)`` while a long job runs.
Progress = Callable[[str, int, int], None]

#: What a long call takes: a function, False for silence, or None for a bar where one can be seen.
ProgressChoice = Progress | Literal[False] | None
