import os
import subprocess
import sys

import pytest
import skies

from qmlinfer import InputError, plots

USERS_SESSION = """
import matplotlib, numpy as np
matplotlib.use("svg")
matplotlib.rcParams.update({"font.size": 31, "text.usetex": True})
import matplotlib.pyplot as plt
mine, before = plt.figure(), dict(matplotlib.rcParams)

import qmlinfer
from qmlinfer import plots
forecast = qmlinfer.Forecast(names=["a", "b"], labels=["a", "b"], ranges={}, centre=np.zeros(2),
                             fisher=np.eye(2), covariance=np.eye(2))
plots.save(plots.triangle(forecast), "triangle.png")
assert matplotlib.get_backend() == "svg"
assert dict(matplotlib.rcParams) == before
assert plt.get_fignums() == [mine.number]
"""


def test_the_users_backend_settings_and_figures_are_left_alone(tmp_path):
    environment = os.environ | {"DISPLAY": ""}
    subprocess.run([sys.executable, "-c", USERS_SESSION], check=True, cwd=tmp_path, env=environment)


def test_save_follows_the_suffix_and_leaves_nothing_else(tmp_path):
    figure = plots.windows(skies.compression())
    for name, start in [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")]:
        plots.save(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match="format"):
        plots.save(figure, tmp_path / "a.picture")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.pdf", "a.png"]
