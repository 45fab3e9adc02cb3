"""The ensembles' steps, against emcee's own sampler."""

import emcee
import numpy as np
import toys

from qmlinfer import Posterior
from qmlinfer.inference.sampling.ensembles import Ensembles


def test_ensembles_that_share_calls_step_as_emcee_does_for_each_alone():
    compression, model = toys.linear_problem()
    posterior = Posterior(compression, model)
    ensembles = Ensembles(posterior, 3, 9, [4])
    steps = [ensembles.first(*toys.linear_posterior(compression))]
    moves = [(emcee.moves.DEMove(sigma=0.2), 0.9), (emcee.moves.StretchMove(), 0.1)]
    sampler = emcee.EnsembleSampler(9, 2, posterior, moves=moves, vectorize=True)
    for number in range(1, 30):
        steps.append(ensembles.advance(steps))
        for index, (before, after) in enumerate(zip(*(s.walkers for s in steps[-2:]), strict=True)):
            random = np.random.RandomState([4, index, number])
            start = emcee.State(before[:, :2].copy(), random_state=random.get_state())
            end = sampler.run_mcmc(start, 1, store=False)
            np.testing.assert_array_equal(after[:, :2], end.coords)
            np.testing.assert_allclose(after[:, 2], end.log_prob, rtol=1e-10)
