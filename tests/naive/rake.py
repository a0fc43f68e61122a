"""Algorithm 2 of Thaj and Viterbo (arXiv 2005.02192), for one zero-padded frame."""

import numpy as np


def mrc(y, paths, data_rows, points, iterations):
    """The combiner's outputs [M, N], from zero. `paths` are (gain, delay, Doppler) in bins."""
    M, N = y.shape
    nu = {}
    for gain, delay, doppler in paths:
        for m in range(data_rows):
            turn = np.exp(2j * np.pi * doppler * (m + M * np.arange(N)) / (M * N))
            nu[m, delay] = nu.get((m, delay), 0) + gain * turn
    delays = sorted({delay for _, delay, _ in paths})
    residual = np.fft.ifft(y, norm="ortho")
    x, c, best, least = np.zeros_like(y), np.zeros_like(y), None, np.inf
    for _ in range(iterations):
        for m in range(data_rows):
            g = sum(nu[m, lag].conj() * residual[m + lag] for lag in delays)
            d = sum(abs(nu[m, lag]) ** 2 for lag in delays)
            c[m] = np.fft.fft(x[m] + g / d, norm="ortho")
            new = np.fft.ifft(points[abs(c[m, :, None] - points).argmin(1)], norm="ortho")
            for lag in delays:
                residual[m + lag] -= nu[m, lag] * (new - x[m])
            x[m] = new
        if np.linalg.norm(residual) >= least:
            break
        best, least = c.copy(), np.linalg.norm(residual)
    return best
