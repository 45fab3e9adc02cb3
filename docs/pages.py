"""Run the code in the manual's pages, and redraw their figures from it.

    python docs/pages.py [PAGE.md ...]

A page that shows figures/NAME has code that writes a file of that name.
"""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
# Blocks marked `py` and `sh` are fragments, or need the network or a cluster.
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FIGURE = re.compile(r"\]\(figures/(\S+?)\)")


def run(page):
    """Run a page's code in the working directory, and return the figures that the page shows."""
    text = page.read_text()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        done = subprocess.run(
            ["bash", "-ec", code], env={**os.environ, "PATH": path}, capture_output=True, text=True
        )
        print(done.stderr + done.stdout, flush=True)
        if done.returncode or "Warning" in done.stderr:
            raise RuntimeError(f"{page.name} failed or warned in:\n{code}\n{done.stderr}")
    written = {file.name: file for file in Path.cwd().rglob("*.png")}
    return [written[name] for name in FIGURE.findall(text)]


def save_small(picture, path, width=1000):
    """Keep the repository light: few pixels and few colours."""
    picture = picture.convert("RGB")
    picture.thumbnail((width, 2 * width), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def side_by_side(names):
    """Join figures at one height."""
    pictures = [Image.open(DOCS / "figures" / name) for name in names]
    height = min(picture.height for picture in pictures)
    widths = [picture.width * height // picture.height for picture in pictures]
    joined = Image.new("RGB", (sum(widths), height))
    for index, picture in enumerate(pictures):
        scaled = picture.convert("RGB").resize((widths[index], height), Image.Resampling.LANCZOS)
        joined.paste(scaled, (sum(widths[:index]), 0))
    return joined


def redraw(pages):
    """Replace the figures of these pages, and the README's picture."""
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for figure in run(page):
                save_small(Image.open(figure), DOCS / "figures" / figure.name)
    if DOCS / "planck.md" in pages:
        picture = side_by_side(["planck.spectrum.png", "planck.triangle.png"])
        save_small(picture, DOCS / "planck.png", width=1600)


if __name__ == "__main__":
    illustrated = [page for page in DOCS.glob("*.md") if FIGURE.search(page.read_text())]
    redraw([Path(name).resolve() for name in sys.argv[1:]] or illustrated)
