"""Text in any of the encodings and line ends that editors and spreadsheets write."""

import codecs
import re
from pathlib import Path

from ...errors import InputError
from .files import open_bytes

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path, *, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with Unix line ends."""
    with open_bytes(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(
            f"{path} is over {limit / 1e6:g} MB, the limit for this kind of text file. "
            "Check the path; save large arrays as FITS or .npy."
        )
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page, so a wrong guess cannot change them.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")  # DOS's end-of-file mark
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path} is not text, nor a format that qmlinfer knows: line {line} has the control "
            f"character {control[0]!r}. Check the path, or copy the file again."
        )
    text = text.replace("\ufeff", "").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_text(path: Path) -> bool:
    """Tell text from raw binary numbers, by the start of a file."""
    with open_bytes(path) as file:
        start = file.read(4096)
    return not _CONTROL.search(start.decode(_encoding(start), errors="replace").rstrip("\x1a"))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    start = data[:400]
    for encoding, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > 0.8 * len(zeros) and start.count(0) < 0.6 * len(start):
            return encoding
    return "utf-8"
