"""The exact solution on concentric spheres, for contacts so poor that they shunt no current.

Each electrode's current then has the profile of its contact, and the potential is a series of
Legendre polynomials. It shares no code with the package.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import legendre_p_all

TERMS = 400


def _coefficients(radii, conductivities, radius):
    """Return each term's potential on the scalp and on the brain, and the electrode's profile."""
    n = np.arange(1, TERMS + 1)
    sines = radius / radii[0] * (np.arange(2000) + 0.5) / 2000
    cosines = np.sqrt(1 - sines**2)
    profile = np.exp(-0.4 / (1 - (sines * radii[0] / radius) ** 2)) * sines / cosines
    shape = legendre_p_all(TERMS, cosines)[0, 1:] @ profile / profile.sum()
    admittance, passed = conductivities[-1] * n, 1.0  # r·σu′/u, and u on the brain over u here
    for k in reversed(range(len(radii) - 1)):
        inner = admittance / conductivities[k]
        mix, ratio = (n - inner) / (n + 1 + inner), radii[k + 1] / radii[k]
        outer = mix * ratio ** (2 * n + 1)
        passed = passed * ratio**n * (1 + mix) / (1 + outer)
        admittance = conductivities[k] * (n - (n + 1) * outer) / (1 + outer)
    scalp = (2 * n + 1) * shape / (4 * np.pi * radii[0] * admittance)
    return scalp, scalp * passed, shape


def in_the_brain(radii, conductivities, directions, currents, x, radius=0.0075):
    """Return the potential (patterns, points) in the innermost sphere, up to a constant."""
    brain, n = _coefficients(radii, conductivities, radius)[1], np.arange(1, TERMS + 1)
    r = np.linalg.norm(x, axis=1)
    legendre = legendre_p_all(TERMS, np.clip(directions @ x.T / r, -1, 1))[0, 1:]
    return currents @ np.einsum(
        "nmk,nk->mk", legendre, brain[:, None] * (r / radii[-1]) ** n[:, None]
    )


def solve(radii, conductivities, directions, currents, noise, in_roi, radius=0.0075):
    """Return the potentials, good away from the driven electrodes, and √Ψ for the default prior."""
    scalp, brain, shape = _coefficients(radii, conductivities, radius)
    cosines = np.clip(directions @ directions.T, -1, 1)
    resistance = np.tensordot(scalp * shape, legendre_p_all(TERMS, cosines)[0, 1:], 1)

    # Gauss points in r, cos θ and φ, on panels that end at the planes of the octants.
    def panels(edges, count):
        x, w = np.polynomial.legendre.leggauss(count)
        half = np.diff(edges)[:, None] / 2
        return (np.array(edges[:-1])[:, None] + half * (x + 1)).ravel(), (half * w).ravel()

    (r, wr), (t, wt) = panels([0, 0.7 * radii[-1], radii[-1]], 5), panels([0, np.pi / 2, np.pi], 12)
    p, wp = panels(np.arange(5) * np.pi / 2, 12)
    rays = np.stack(
        [
            np.outer(np.sin(t), np.cos(p)),
            np.outer(np.sin(t), np.sin(p)),
            np.outer(np.cos(t), p * 0 + 1),
        ],
        -1,
    ).reshape(-1, 3)
    volumes = np.outer(wr * r**2, np.outer(wt * np.sin(t), wp)).ravel()
    x = (r[:, None, None] * rays).reshape(-1, 3)
    n = np.arange(1, 81)
    radial = brain[:80] * (r[:, None] / radii[-1]) ** n / r[:, None]
    fields = []
    for d in directions:
        value, slope = legendre_p_all(80, rays @ d, diff_n=1)[:, 1:]
        across = d - (rays @ d)[:, None] * rays
        fields.append((radial * n @ value)[..., None] * rays + (radial @ slope)[..., None] * across)
    fields = np.reshape(fields, (len(directions), -1, 3))
    driven = np.tensordot(currents, fields, 1)
    jacobian = np.einsum("kqi,mqi->kmq", driven, fields - fields.mean(axis=0)) * volumes
    jacobian = jacobian.reshape(-1, len(x)) / noise
    seen = np.hstack(
        [
            jacobian @ (0.04 * np.exp(-cdist(x, block, "sqeuclidean") / (2 * 0.05**2)))
            for block in np.array_split(x, 60)
        ]
    )
    explained = np.sum(seen * np.linalg.solve(seen @ jacobian.T + np.eye(len(seen)), seen), axis=0)
    return currents @ resistance, np.sqrt((volumes * in_roi(x)) @ (0.04 - explained))
