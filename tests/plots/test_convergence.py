from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from qmlinfer import plots


def test_rounds_end_at_the_best_fit(analysis):
    left, right = plots.rounds(analysis.fit).axes
    assert [line.get_ydata()[-1] for line in left.lines] == [0, 0]
    assert_allclose(right.lines[0].get_ydata(), [one.drift for one in analysis.fit.rounds])


def test_traces_show_an_ensemble_that_has_strayed(analysis):
    chain = analysis.chain
    samples = chain.samples + 100 * (chain.ensemble == 1)[:, None]
    weights = np.arange(len(samples)) % 3.0
    figure = plots.traces(replace(chain, samples=samples, weights=weights))
    means = [line.get_ydata().mean() for line in figure.axes[0].lines]
    assert_allclose(means, chain.mean["Q"] + np.array([0, 100]), atol=0.3 * chain.sigma["Q"])
