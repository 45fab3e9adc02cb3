import many
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import plots


def test_each_panel_has_its_pairs_points_and_components():
    c = many.compression(sums=True, bands=2)
    parts = many.components(4, 9, 2)
    points = qmlinfer.band_powers(c, spectra="EE")
    figure = plots.pairs(points, c.fiducial, components=parts)
    assert len(figure.axes) == 10
    ax = figure.axes[3]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("m0", "m3")
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    ell = np.arange(2, 10)
    assert_allclose(
        10 ** lines["dust"], parts["dust"]["EE:m0:m3"][2:] * ell * (ell + 1) / 2 / np.pi
    )
    values = points.values[points.spectrum == "EE:m0:m3"]
    assert_allclose(10 ** lines["Band powers"], values[values > 0])


def test_the_other_figures_take_many_maps_in_bands():
    c = many.compression(channels="cross", bands=3)
    assert len(plots.spectrum(c).axes) == 6
    assert len(plots.pairs(c, kind="EB").axes) == 12
    assert [ax.get_ylabel()[-4:-2] for ax in plots.windows(c).axes] == ["EE", "BB", "EB"]
    assert len(plots.correlations(c).axes[0].get_xticks()) == 3
    assert plots.plotted_points(c, mixing={"dust": many.mixing(4)["dust"]}).spectra[1] == "BB"
    with pytest.raises(qmlinfer.InputError, match="no TT of named maps"):
        plots.pairs(skies.compression())
