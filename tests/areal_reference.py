"""Dense definitions of the areal fields, written from the papers' formulas, and a map to try them on."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import cofield as cf

SIGMA = np.array([[1.0, 0.3, -0.2], [0.3, 2.0, 0.5], [-0.2, 0.5, 0.7]])


def awkward_graph():
    """A weighted block with triangles, an island and a chain, with ids out of order."""
    block = cf.Graph.lattice(2, 3, rule="queen").W.toarray() * np.add.outer(*[np.arange(1, 7) / 5] * 2)
    W = sp.block_diag([block, [[0]], 2.5 * cf.Graph.lattice(3).W])
    return cf.Graph(W, ids=[5, 2, 7, 1, 9, 0, 4, 3, 8, 6])


def dense(graph, islands="independent"):
    """D and W."""
    W = graph.W.toarray()
    sums = W.sum(axis=1)
    return np.diag(np.where(sums > 0, sums, islands == "independent")), W


def normalised_spectrum(graph):
    D, W = dense(graph)
    return scipy.linalg.eigh(W, D, eigvals_only=True)


def scale(field):
    return np.array([[1 / field.tau]]) if "tau" in field.parameters else field.Sigma


def site_major(matrix, p):
    order = np.arange(len(matrix)).reshape(p, -1).T.ravel()
    return matrix[np.ix_(order, order)]


def car(field):
    D, W = dense(field.graph, field.islands)
    return np.kron(D - field.rho * W, np.linalg.inv(scale(field)))


def leroux(field):
    D, W = dense(field.graph, field.islands)
    return np.kron(field.rho * (D - W) + (1 - field.rho) * np.sign(D), np.linalg.inv(scale(field)))


def nonseparable(field):
    D, W = dense(field.graph)
    held = np.sign(dense(field.graph, field.islands)[0])
    half = np.sqrt(D)

    def spectral(rho):
        values, vectors = np.linalg.eigh(np.linalg.inv(half) @ (D - rho * W) @ np.linalg.inv(half))
        return vectors * np.sqrt(np.where(values > 1e-13, values, 0)) @ vectors.T @ half

    def cholesky(rho):
        rest, rows = D - rho * W, np.zeros_like(W)
        for k in np.argsort(field.graph.ids):
            if rest[k, k] > 1e-11 * D[k, k]:
                rows[k] = rest[k] / np.sqrt(rest[k, k])
                rest = rest - np.outer(rows[k], rows[k])
        return rows

    root = spectral if field.root == "spectral" else cholesky
    U = scipy.linalg.block_diag(*(root(rho) @ held for rho in field.rho))
    return site_major(U.T @ np.kron(np.linalg.inv(field.Sigma), np.eye(len(W))) @ U, field.p)


def gmcar(field):
    D, W = dense(field.graph, field.islands)
    n, p = len(W), field.p
    T = np.eye(n * p)
    for later in range(p):
        for earlier in range(later):
            own, lagged = field.eta if field.eta.ndim == 1 else field.eta[later, earlier]
            T[later * n : later * n + n, earlier * n : earlier * n + n] = -own * np.eye(n) - lagged * W
    parts = [tau * (D - rho * W) for rho, tau in zip(field.rho, field.tau, strict=True)]
    return site_major(T.T @ scipy.linalg.block_diag(*parts) @ T, p)


def coregionalized(field):
    D, W = dense(field.graph, field.islands)
    B = field.B if np.ndim(field.B) == 2 else field.B * np.eye(field.p)
    unmix = np.kron(np.linalg.inv(np.linalg.cholesky(field.Sigma)), np.eye(len(W)))
    return site_major(unmix.T @ (np.kron(np.eye(field.p), D) - np.kron(B, W)) @ unmix, field.p)


def bym2_covariance(field):
    D, W = dense(field.graph, field.islands)
    structured = np.linalg.pinv(D - W, rtol=1e-11, hermitian=True)
    for component in range(field.graph.n_components):
        inside = field.graph.components == component
        if inside.sum() > 1:
            structured[np.ix_(inside, inside)] /= np.exp(np.log(structured.diagonal()[inside]).mean())
    spatial, local = (np.sqrt(share) * np.eye(field.p) for share in (field.rho, 1 - field.rho))
    Sigma = scale(field)
    return np.kron(structured, spatial @ Sigma @ spatial) + np.kron(np.eye(len(W)), local @ Sigma @ local)


def logpdf(Q, x):
    """The normal density with the generalised determinant and the rank of Q."""
    values = np.linalg.eigvalsh(Q)
    values = values[values > 1e-11 * values[-1]]
    return (np.log(values / (2 * np.pi)).sum() - x.ravel() @ Q @ x.ravel()) / 2
