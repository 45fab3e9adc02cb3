from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmlinfer import InputError, plots


def test_triangle_peaks_at_the_posterior_and_marks_the_truth(analysis, capsys):
    chain = analysis.chain
    figure = plots.triangle(chain, truth={"Q": 18})
    joint, first, second = figure.axes
    x, density = first.lines[0].get_data()
    assert np.average(x, weights=density) == pytest.approx(chain.mean["Q"], rel=0.01)
    assert_allclose(first.lines[1].get_xdata(), 18)
    assert_allclose(joint.get_ylim(), second.get_xlim())
    assert capsys.readouterr().out == ""
    assert plots.triangle(chain, truth={"Q": 55}).axes[0].get_xlim()[1] > 55


def test_a_forecasts_ellipse_has_its_size_and_stops_at_the_prior(analysis):
    forecast = analysis.forecast
    edge = forecast.centre[1] - 0.1
    joint = plots.triangle(replace(forecast, ranges={"Q": (1, 60), "n": (edge, 9)})).axes[0]
    outline = np.vstack([path.vertices for path in joint.collections[0].get_paths()])
    reach = (outline[:, 0].max() - forecast.centre[0]) / forecast.sigma["Q"]
    assert reach == pytest.approx(np.sqrt(-2 * np.log(0.05)), rel=0.01)
    assert joint.get_ylim()[0] == pytest.approx(edge)


@pytest.mark.parametrize("params", [None, ["n"]])
def test_overlays_with_awkward_labels(analysis, params, tmp_path):
    chain = replace(analysis.chain, labels=[r"\nosuchcommand{Q}", "n_{"])
    only_q = replace(chain, names=["Q"], labels=["Q"], samples=chain.samples[:, :1], ranges={})
    results = [chain, analysis.forecast, only_q]
    figure = plots.triangle(results, params=params, labels=["$a_^$", "forecast", "_Q alone"])
    plots.save(figure, tmp_path / "triangle.png")
    legend = figure.legends[0] if params is None else figure.axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == [r"\$a_^\$", "forecast"]
    assert figure.axes[-1].get_xlabel() == "n"


def test_mistakes_are_named(analysis):
    with pytest.raises(InputError, match="ns"):
        plots.triangle(analysis.chain, params=["ns"])
    with pytest.raises(InputError, match="labels"):
        plots.triangle([analysis.chain] * 2, labels=["one"])
    with pytest.raises(InputError, match="chains or forecasts"):
        plots.triangle("chains/sky")
