import numpy as np
import pytest
from scipy import stats

from qmlinfer.inference.calibration.importance import SharedPoints


def gaussians(centres, covariance):
    inverse = np.linalg.inv(covariance)

    def log_likelihoods(points):
        offsets = points - centres[:, None]
        return -np.sum(offsets @ inverse * offsets, axis=-1) / 2

    return log_likelihoods


def moments(shared):
    mean = shared.weights @ shared.points
    return mean, np.sqrt(shared.weights @ shared.points**2 - mean**2)


def flat(points):
    return np.zeros(len(points))


@pytest.mark.parametrize("error_of_guess", [0.2, 1, 5])
def test_correlated_gaussians_of_unlike_scales(error_of_guess):
    rng, scale = np.random.default_rng(0), np.array([1e-9, 1, 100])
    covariance = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]])
    centres = rng.multivariate_normal(np.full(3, 20), covariance, 100) * scale
    covariance *= np.outer(scale, scale)
    guess = covariance * error_of_guess**2
    shared = SharedPoints(flat, gaussians(centres, covariance), 20 * scale, guess, rng)
    shared.refine(100, 16384)
    assert shared.effective_sizes.min() >= 100
    mean, sigma = moments(shared)
    assert np.sqrt(np.mean(((mean - centres) / scale) ** 2)) < 0.06
    assert np.abs(np.mean(sigma / scale, axis=0) - 1).max() < 0.03


def test_a_posterior_against_a_limit_of_the_prior():
    centres, rng = np.array([[-1.0], [0.0], [4.0]]), np.random.default_rng(1)

    def positive(points):
        return np.where(points[:, 0] > 0, 0, -np.inf)

    shared = SharedPoints(positive, gaussians(centres, np.eye(1)), np.zeros(1), np.eye(1), rng)
    shared.refine(500, 4096)
    exact = stats.truncnorm(-centres[:, 0], np.inf, loc=centres[:, 0])
    np.testing.assert_allclose(np.hstack(moments(shared)).T, [exact.mean(), exact.std()], atol=0.02)


def test_too_few_points_show_in_the_effective_size():
    likelihoods = gaussians(np.zeros((1, 2)), 1e-8 * np.eye(2))
    shared = SharedPoints(flat, likelihoods, np.ones(2), np.eye(2), np.random.default_rng(2))
    shared.refine(100, 1200)
    assert len(shared.points) <= 1200
    assert shared.effective_sizes[0] < 2


@pytest.mark.parametrize("seed", range(3))
def test_points_along_an_edge_measure_the_height_there(seed):
    def positive(points):
        return np.where(points[:, 0] > 0, 0, -np.inf)

    rng, centre = np.random.default_rng(seed), np.array([1.5, 0, 0])
    peaks = rng.normal(centre, [0.3, 1, 1], (50, 3))
    shared = SharedPoints(positive, gaussians(peaks, np.eye(3)), centre, np.eye(3), rng)
    shared.refine(200, 16384)
    shared.line_edges(np.array([[0, -np.inf, -np.inf], [np.inf] * 3]), 16384)
    true = stats.truncnorm.cdf(1 / 6, -peaks[:, 0], np.inf, peaks[:, 0])
    found = shared.weights @ (shared.points[:, 0] < 1 / 6)
    assert np.median(np.abs(found / true - 1)) < 0.07
