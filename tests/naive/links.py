"""Dense channel matrices. Delays and Dopplers are in bins."""

from itertools import product

import numpy as np

ALPHA = 1.584


def turn(turns):
    return np.exp(2j * np.pi * turns)


def gaussian_taps(paths, Q):
    """The Zak paper's (22)."""
    return lambda k, m: sum(
        h
        * np.exp(-ALPHA * ((d - k) ** 2 + (v - m) ** 2) / 2)
        * np.exp(-(np.pi**2) * (v**2 + k**2) / (2 * ALPHA * Q**2))
        * turn((k * m - d * v) / (2 * Q))
        for h, d, v in paths
    )


def sinc_taps(paths, Q):
    """The Zak paper's (20)."""
    return lambda k, m: sum(
        h
        * turn((k * m - d * v) / (2 * Q))
        * (1 - abs(k) / Q)
        * (1 - abs(v) / Q)
        * np.sinc((m - v) * (1 - abs(k) / Q))
        * np.sinc((k - d) * (1 - abs(v) / Q))
        for h, d, v in paths
    )


def zak_matrix(taps, M, N, periods):
    """The Zak paper's (17)."""
    H = np.zeros((M * N, M * N), complex)
    span = range(-periods, periods + 1)
    for k2, l2, k1, l1, n, m in product(range(M), range(N), range(M), range(N), span, span):
        H[l2 * M + k2, l1 * M + k1] += (
            taps(k2 - k1 - n * M, l2 - l1 - m * N)
            * turn(n * l1 / N)
            * turn((l2 - l1 - m * N) * (k1 + n * M) / (M * N))
        )
    return H


def gaussian_noise_covariance(M, N):
    """The Zak paper's (23), for N_0 = 1."""
    C = np.zeros((M * N, M * N), complex)
    q1, q2 = np.meshgrid(np.arange(-20, 21), np.arange(-20, 21))
    for k1, l1, k2, l2 in product(range(M), range(N), range(M), range(N)):
        C[l1 * M + k1, l2 * M + k2] = np.sum(
            np.sqrt(2 * np.pi / ALPHA)
            / N
            * turn(-(q1 * l1 - q2 * l2) / N)
            * np.exp(-(np.pi**2) / (ALPHA * N**2) * ((q1 + k1 / M) ** 2 + (q2 + k2 / M) ** 2))
            * np.exp(-ALPHA / 2 * (k1 - k2 + (q1 - q2) * M) ** 2)
        )
    return C


def multicarrier_matrix(paths, M, N):
    """The M-MLE paper's (8)."""
    H = np.zeros((M * N, M * N), complex)
    for (h, d, v), l2, k2, l1, k1 in product(paths, range(M), range(N), range(M), range(N)):
        tau, nu = d / M, v / N
        doppler = sum(turn(-n * ((k2 - k1) / N - nu)) for n in range(N)) / N
        delay = 0
        for m in range(M):
            p = np.arange(-m, M - m)
            own = (1 - tau) * turn((1 + tau) * (nu - p) / 2) * np.sinc((1 - tau) * (nu - p))
            before = turn(-k1 / N) * tau * turn(tau * (nu - p) / 2) * np.sinc(tau * (nu - p))
            delay += turn(m * (l2 - l1 - d) / M) * np.sum(turn(p * l2 / M) * (own + before)) / M
        H[k2 * M + l2, k1 * M + l1] += h * turn(-nu * tau) * doppler * delay
    return H


def dft(size):
    return np.fft.fft(np.eye(size), norm="ortho")


def delay_and_doppler(delay, doppler, size, Q):
    """Π^l Δ of the MIMO paper's (12) and (26), on `size` samples."""
    exponents = np.concatenate([np.arange(size - delay), np.arange(-delay, 0)])
    return np.roll(np.eye(size), delay, 0) @ np.diag(turn(doppler * exponents / Q))


def mimo_matrix(gains, delays, dopplers, pulse, N):
    """The MIMO paper's (20) to (22), for gains [rx, tx, P]."""
    Q = len(pulse) * N
    left, right = np.kron(dft(N), np.diag(pulse)), np.kron(dft(N).conj().T, np.diag(pulse))
    units = [
        left @ delay_and_doppler(d, v, Q, Q) @ right for d, v in zip(delays, dopplers, strict=True)
    ]
    return np.block([[np.tensordot(pair, units, 1) for pair in row] for row in gains])


def dirichlet(x, terms, size):
    return np.sin(np.pi * terms * x) / (size * np.sin(np.pi * x))


def squint_ideal_taps(h, d, v, p, M, N):
    """The squint paper's (31), as [delay, Doppler]."""
    row, k = np.arange(M)[:, None], np.arange(N)
    return (
        h
        * turn(-(M - 1) * (d - row) / (2 * M) + (N - 1) * (v - k) / (2 * N))
        * turn((M - 1) * (N - 1) / (4 * p))
        * dirichlet((d - row) / M - (N - 1) / (2 * p), M, M)
        * dirichlet((v - k) / N + (M - 1) / (2 * p), N, N)
    )


def squint_rectangular_matrix(h, d, v, p, M, N):
    """The squint paper's (37), with the index sets that it gives for p < 0."""
    H = np.zeros((M * N, M * N), complex)
    for l2, k2, l1, k1 in product(range(M), range(N), range(M), range(N)):
        x, y = (d + l1 - l2) / M, (v + k1 - k2) / N
        symbols = N - 1 if l1 >= M - d else N
        phase = turn(N * y / 2 - (v + k1) / N) if l1 >= M - d else turn((N - 1) * y / 2)
        H[k2 * M + l2, k1 * M + l1] = (
            h
            * turn(-(M - 1) * x / 2 + v * l1 / (M * N))
            * dirichlet(x - (symbols - 1) / (2 * p), M, M)
            * dirichlet(y + (M - 1) / (2 * p), symbols, N)
            * phase
            * turn((symbols - 1) * (M - 1) / (4 * p))
        )
    return H


def sampled_time(samples, paths):
    """Time samples through paths, as the MIMO paper's (9) with fractional delays."""
    Q = len(samples)
    delayed = (np.fft.ifft(np.fft.fft(samples) * turn(-np.fft.fftfreq(Q) * d)) for _, d, _ in paths)
    ramps = (h * turn(v * (np.arange(Q) - d) / Q) for h, d, v in paths)
    return sum(ramp * signal for ramp, signal in zip(ramps, delayed, strict=True))


def zak_time(samples, paths):
    """Time samples from t = −⌊Q/2⌋ through paths, with sinc pulses."""
    Q = len(samples)
    t = (np.arange(Q) - Q // 2)[:, None]
    kernels = (
        h * (b := 1 - abs(v) / Q) * np.sinc(b * (t - t.T - d)) * turn(v * (t + t.T - d) / (2 * Q))
        for h, d, v in paths
    )
    return sum(kernels) @ samples


def to_time(frame):
    return np.fft.ifft(frame, norm="ortho").T.ravel()


def to_frame(samples, M):
    return np.fft.fft(samples.reshape(-1, M).T, norm="ortho")
