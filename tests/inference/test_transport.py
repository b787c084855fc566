"""The transport map behind the sampler's proposals."""

from dataclasses import replace

import numpy as np
from scipy import stats

from cofield.inference.mcmc._proposal import Proposal


def test_the_map_inverts_and_reports_its_jacobian_and_score(rng):
    proposal = Proposal(
        rng.normal(size=3), np.array([1, 2, 0.5]), rng.normal(0, 0.3, Proposal.size(3)), 7, 1.1
    )
    white = rng.normal(size=3)
    u, density = proposal.color(white)
    assert np.allclose(proposal.whiten(u)[0], white) and np.isclose(proposal.whiten(u)[1], density)
    jacobian = [
        (proposal.color(white + h)[0] - proposal.color(white - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)
    ]
    expected = stats.multivariate_t(np.zeros(3), df=7).logpdf(white) - np.linalg.slogdet(jacobian)[1]
    assert np.isclose(proposal.logpdf(u[None])[0], expected)

    def gaussian(step):
        e, log_jacobian, _ = replace(proposal, parameters=proposal.parameters + step)._through(u[None])
        return log_jacobian[0] - (e**2).sum() / 2

    differences = [(gaussian(h) - gaussian(-h)) / 2e-6 for h in 1e-6 * np.eye(Proposal.size(3))]
    assert np.allclose(proposal._through(u[None])[2][0], differences, atol=1e-6)


def test_the_linear_map_is_the_gaussian_it_was_made_from(rng):
    mean, covariance = np.array([1.0, -2]), np.array([[2, 0.9], [0.9, 0.5]])
    points = rng.normal(size=(4, 2))
    assert np.allclose(
        Proposal.gaussian(mean, covariance).logpdf(points),
        stats.multivariate_t(mean, covariance, 8).logpdf(points),
    )
