"""Conditional fields written out densely, with none of the library's bookkeeping."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gamma, kv

import cofield as cf


def matern(distance, decay, nu):
    x = np.where(distance > 0, decay * distance, 1)
    return np.where(distance > 0, x**nu * kv(nu, x) / (2 ** (nu - 1) * gamma(nu)), 1)


def distances(first, second):
    return np.linalg.norm(first[:, None] - second[None], axis=-1)


def tilted(s, v, height, slope):
    """An interaction that is neither isotropic nor stationary."""
    return height * (1 + s[..., 0]) * np.exp(-8 * np.square(v - s).sum(-1)) * (1 + (v - s) @ slope)


def interaction(link, s, v):
    """b(s_i, v_k)."""
    if isinstance(link, cf.Interaction):
        values = np.array([[link.function(one, other, **link.parameters) for other in v] for one in s])
        return np.where(distances(s, v) <= (link.reach or np.inf), values, 0)
    apart = distances(s + link.shift, v)
    if isinstance(link, cf.Bisquare):
        return np.where(apart <= link.radius, link.amplitude * (1 - (apart / link.radius) ** 2) ** 2, 0)
    return link.amplitude * matern(apart, link.decay, link.nu)


def joint_covariance(parts, links, meshes, sites, observed=None, interpolated=None):
    """(I − B)⁻¹ Σ (I − B)⁻ᵀ for every variable at every site and vertex, cut down to the outcomes' sites.

    `interpolated` gives the mesh of each child whose integrals are interpolated between vertices.
    """
    interpolated = interpolated or {}
    every = [sites, *(mesh.vertices for mesh in {*meshes, *interpolated.values()} if mesh is not None)]
    points = np.unique(np.vstack(every), axis=0)
    n, count = len(points), len(parts)
    B = np.zeros((count, n, count, n))
    for (q, r), link in links.items():
        if isinstance(link, cf.Pointwise):
            B[q, :, r] = link.amplitude * np.eye(n)
            continue
        at = interpolated[q].vertices if q in interpolated else points
        block = interaction(link, at, meshes[r].vertices) * meshes[r].weights
        block = interpolated[q].interpolation(points) @ block if q in interpolated else block
        B[q, :, r][:, distances(meshes[r].vertices, points).argmin(axis=1)] = block
    own = block_diag(*(np.zeros((n, n)) if part is None else part.covariance(points) for part in parts))
    rows = [q * n + i for i in distances(sites, points).argmin(axis=1) for q in observed or range(count)]
    mixing = np.linalg.inv(np.eye(n * count) - B.reshape(n * count, -1))[rows]
    return mixing @ own @ mixing.T


def random_link(rng, dim):
    amplitude, shift = rng.normal(0, 3), rng.normal(0, 0.15, dim)
    return [
        cf.Pointwise(amplitude / 3),
        cf.Pointwise(amplitude / 3),
        cf.Bisquare(amplitude, rng.uniform(0.35, 0.9), shift),
        cf.Bisquare(amplitude, rng.uniform(0.35, 0.5), 0),
        cf.MaternInteraction(amplitude, rng.uniform(3, 6), rng.uniform(0.4, 2), shift),
        cf.Interaction(tilted, height=amplitude, slope=shift, reach=rng.choice([None, 0.47])),
    ][rng.integers(6)]


def random_network(rng, sparse):
    """The arguments of `joint_covariance` for a random graph on the unit square or line."""
    dim, count = rng.integers(1, 3), rng.integers(2, 6)
    grids = [cf.Mesh.grid(*[np.linspace(0, 1, n)] * dim) for n in ((5, 4) if dim == 2 else (21, 16))]
    meshes = [grids[int(rng.random() < 0.3)] for _ in range(count)]
    order = rng.permutation(count).tolist()
    links = {
        (q, r): random_link(rng, dim) for k, q in enumerate(order) for r in order[:k] if rng.random() < 0.65
    }
    children, parents = ({edge[side] for edge in links} for side in (0, 1))
    parts, interpolated = [], {}
    for q, mesh in enumerate(meshes):
        kind, decay, variance = rng.integers(6) if q else 0, rng.uniform(1.5, 2.5), rng.uniform(0.3, 2)
        smooth = cf.SPDE(mesh, decay) if sparse else cf.Matern(decay, rng.uniform(0.4, 2.5))
        process = cf.Process(smooth, variance)
        last = None if q in children else cf.Nugget(variance)
        parts.append(
            [process, process, process, cf.Nugget(0.2) + process, cf.WhiteNoise(mesh, 0.1), last][kind]
        )
        if sparse and kind < 4:
            interpolated[q] = mesh
    observed = [q for q in rng.permutation(count).tolist() if q not in parents or rng.random() < 0.6]
    sites = np.vstack([rng.random((5, dim)), grids[0].vertices[[0, 7]]])
    return parts, links, meshes, sites, observed, interpolated
