"""The estimators. `y` is a received frame for a unit pilot, `a(d, v)` a path's response to it,
`bins` the spread's whole (delay, Doppler) bins, and each gives a list of (gain, delay, Doppler).
"""

from itertools import product

import numpy as np


def _at(y, d, v):
    return y[y.shape[0] // 2 + d, y.shape[1] // 2 + v]


def _columns(a, points):
    return np.stack([a(*point).ravel() for point in points], 1)


def _least_squares(y, a, points):
    gains = np.linalg.pinv(_columns(a, points), 1e-8) @ y.ravel()
    return [(h, *point) for h, point in zip(gains, points, strict=True)]


def read_off(y, delays, dopplers):
    """The Zak paper's (28), as a function of the tap."""
    M, N = y.shape
    return lambda k, m: (
        _at(y, k, m) * np.exp(-2j * np.pi * m * (M // 2) / (M * N))
        if k in delays and m in dopplers
        else 0
    )


def model_dependent(y, a, bins):
    """The Zak paper's Algorithm 1 and (31)."""
    energy = {point: abs(_at(y, *point)) ** 2 for point in bins}
    points = []
    while any(energy.values()):
        p = max(energy, key=energy.get)
        adjacent = [q for q in bins if max(abs(q[0] - p[0]), abs(q[1] - p[1])) == 1]
        q = max(adjacent, key=lambda q: (energy[q], -(q[0] ** 2) - q[1] ** 2, -q[1]))
        points += [p, ((p[0] + q[0]) / 2, (p[1] + q[1]) / 2)]
        energy[p] = energy[q] = 0
    return _least_squares(y, a, points)


def mmle(y, a, bins, two_step=False, refinement=6, max_paths=15, tolerance=1e-4):
    """The M-MLE paper's Algorithm 1, or with `two_step` its Algorithm 2."""
    offsets = np.arange(-(refinement // 2), refinement // 2 + 1) / refinement
    paths = []
    for _ in range(max_paths):
        d0, v0 = max(bins, key=lambda point: abs(_at(y, *point)))
        if two_step:
            row, column = y.shape[0] // 2 + d0, y.shape[1] // 2 + v0
            d = max(d0 + offsets, key=lambda d: abs(np.vdot(a(d, v0)[:, column], y[:, column])))
            v = max(v0 + offsets, key=lambda v: abs(np.vdot(a(d, v)[row], y[row])))
        else:
            d, v = max(product(d0 + offsets, v0 + offsets), key=lambda p: abs(np.vdot(a(*p), y)))
        gain = np.vdot(a(d, v), y)
        before, y = np.linalg.norm(y) ** 2, y - gain * a(d, v)
        paths.append((gain, d, v))
        if abs(before - np.linalg.norm(y) ** 2) <= tolerance:
            break
    return paths


def path_by_path(y, a, bins, noise, rounds=2, max_paths=15):
    """The data-aided paper's (23) to (26)."""

    def projection(points):
        B = _columns(a, points)
        return B @ np.linalg.pinv(B, 1e-8) @ y.ravel()

    def cost(point):
        return np.vdot(y, projection([*points, point])).real

    points, before = [], 0
    for _ in range(max_paths):
        d, v = max(bins, key=cost)
        for r in range(1, rounds + 1):
            steps = np.arange(-5, 6) / 10**r
            d, v = max(product(d + steps, v + steps), key=cost)
        points.append((d, v))
        if np.linalg.norm(projection(points) - before) ** 2 < 20 * noise:
            break
        before = projection(points)
    return _least_squares(y, a, points)


def rg_omp(Y, dictionary, G, threshold, keep_last=True):
    """The MIMO paper's Algorithm 1. With one antenna a side it is plain OMP."""
    tx = dictionary.shape[1] // G
    chosen, residual, H = [], Y, np.zeros((G * tx, Y.shape[1]), complex)
    while True:
        match = np.sum(abs(dictionary.conj().T @ residual) ** 2, 1)
        chosen += [t * G + np.argmax(match.reshape(tx, G).sum(0)) for t in range(tx)]
        gains = np.linalg.pinv(dictionary[:, chosen]) @ Y
        before, residual = np.linalg.norm(residual) ** 2, Y - dictionary[:, chosen] @ gains
        is_last = before - np.linalg.norm(residual) ** 2 < threshold
        if keep_last or not is_last:
            H[chosen] = gains
        if is_last:
            return H


def _posterior(Y, dictionary, noise, variances):
    covariance = np.linalg.inv(dictionary.conj().T @ dictionary / noise + np.diag(1 / variances))
    return covariance @ dictionary.conj().T @ Y / noise, covariance


def rg_bl(Y, dictionary, G, noise, steps, tolerance):
    """The MIMO paper's Algorithm 2, with the posterior mean under its last variances."""
    tx, gamma = dictionary.shape[1] // G, np.ones(G)
    for _ in range(steps):
        mean, covariance = _posterior(Y, dictionary, noise, np.tile(gamma, tx))
        moments = np.mean(abs(mean) ** 2, 1) + covariance.diagonal().real
        before, gamma = gamma, moments.reshape(tx, G).mean(0)
        if np.sum((gamma - before) ** 2) < tolerance:
            break
    return _posterior(Y, dictionary, noise, np.tile(gamma, tx))[0]


def fixed_point_sbl(Y, dictionary, noise, steps):
    """MacKay's updates. With no steps it is the Wiener filter."""
    gamma = np.full(dictionary.shape[1], 1 / dictionary.shape[1])
    for _ in range(steps):
        mean, covariance = _posterior(Y, dictionary, noise, gamma)
        gamma = abs(mean[:, 0]) ** 2 / (1 - covariance.diagonal().real / gamma)
        gamma = np.maximum(gamma, 1e-12)
    return _posterior(Y, dictionary, noise, gamma)[0]


def focuss(Y, dictionary, G, noise, steps, p, regularisation):
    """Regularised M-FOCUSS, from the Wiener estimate."""
    H = _posterior(Y, dictionary, noise, np.full(dictionary.shape[1], 1 / G))[0]
    for _ in range(steps):
        W = np.diag(np.maximum(np.mean(abs(H) ** 2, 1), 1e-12) ** ((1 - p / 2) / 2))
        A = dictionary @ W
        ridge = regularisation * noise ** (1 - p / 2) * np.eye(len(A))
        H = W @ A.conj().T @ np.linalg.solve(A @ A.conj().T + ridge, Y)
    return H


def offgrid_sbl(y, a, points, noise, half_step, steps, moving, rho=0.01):
    """Off-grid sparse Bayesian inference, with first-order offsets along both axes."""
    y, step = y.ravel(), 1e-6
    base = _columns(a, points)
    shifts = ((step, 0), (0, step))
    slopes = [(_columns(a, np.add(points, shift)) - base) / step for shift in shifts]
    gamma, offsets = np.full(len(points), 1 / len(points)), np.zeros((2, len(points)))
    for _ in range(steps):
        atoms = base + slopes[0] * offsets[0] + slopes[1] * offsets[1]
        mean, covariance = _posterior(y, atoms, noise, gamma)
        moments = np.outer(mean, mean.conj()) + covariance
        gamma = (np.sqrt(1 + 4 * rho * moments.diagonal().real) - 1) / (2 * rho)
        top = np.argsort(-gamma)[:moving]
        B, rows = np.hstack([slope[:, top] for slope in slopes]), np.tile(top, 2)
        P = (B.conj().T @ B * moments[np.ix_(rows, rows)].conj()).real
        target = mean[rows].conj() * (B.conj().T @ y)
        target = (target - np.sum(B.conj().T @ atoms * moments[rows].conj(), 1)).real
        moved = offsets[:, top] + np.linalg.solve(P, target).reshape(2, -1)
        offsets = np.zeros_like(offsets)
        offsets[:, top] = np.clip(moved, -half_step, half_step)
    places = np.array(points)[top] + offsets[:, top].T
    gains = _posterior(y, _columns(a, places), noise, gamma[top])[0]
    return [(h, *place) for h, place in zip(gains, places, strict=True)]
