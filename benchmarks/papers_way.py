"""One frame of the Zak paper's link as the paper computes it: dense matrices in NumPy."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

_PERIODS = 2  # the paper cuts the sums of (17) here
Path = tuple[complex, float, float]  # gain, and delay and Doppler in bins


class PapersWay:
    """Equations (17), (20), (28), (31) and (32) on an M × N grid, with M and N even."""

    def __init__(self, M: int, N: int, max_delay: int, max_doppler: int) -> None:
        self.M, self.N = M, N
        self._delays = np.arange(-(_PERIODS + 1) * M, (_PERIODS + 1) * M)[:, None]
        self._dopplers = np.arange(-(_PERIODS + 1) * N, (_PERIODS + 1) * N)
        self._bins = [
            (k, m) for k in range(max_delay + 1) for m in range(-max_doppler, max_doppler + 1)
        ]
        self.pilot = N // 2 * M + M // 2

    def taps(self, paths: Sequence[Path]) -> np.ndarray:
        """Equation (20)."""
        k, m, Q = self._delays, self._dopplers, self.M * self.N
        taps = np.zeros((len(k), len(m)), complex)
        for h, d, v in paths:
            time, band = 1 - abs(k) / Q, 1 - abs(v) / Q
            shape = time * band * np.sinc((m - v) * time) * np.sinc((k - d) * band)
            taps += h * np.exp(1j * np.pi * (k * m - d * v) / Q) * shape
        return taps

    def matrix(self, taps: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """Equation (17). Its phases depend on three indices, so they are not made Q² times."""
        M, N = self.M, self.N
        k1, l1 = np.arange(M * N)[columns] % M, np.arange(M * N)[columns] // M
        k2, l2 = np.arange(M)[:, None], np.arange(N)[:, None, None]
        total = np.zeros((N, M, len(k1)), complex)
        for n in range(-_PERIODS, _PERIODS + 1):
            for m in range(-_PERIODS, _PERIODS + 1):
                delay, doppler = k2 - k1 - n * M, l2 - l1 - m * N
                phase = np.exp(2j * np.pi * (n * l1 / N + doppler * (k1 + n * M) / (M * N)))
                total += taps[delay - self._delays[0, 0], doppler - self._dopplers[0]] * phase
        return total.reshape(M * N, -1)

    def _points(self, frame: np.ndarray) -> list[tuple[float, float]]:
        """Algorithm 1."""
        left = {(k, m): abs(frame[self.M // 2 + k, self.N // 2 + m]) for k, m in self._bins}
        points: list[tuple[float, float]] = []
        while any(left.values()):
            p = max(left, key=left.__getitem__)
            near = [q for q in left if max(abs(q[0] - p[0]), abs(q[1] - p[1])) == 1]
            q = max(near, key=lambda q: (left[q], -(q[0] ** 2) - q[1] ** 2, -q[1]))
            points += [p, ((p[0] + q[0]) / 2, (p[1] + q[1]) / 2)]
            left[p] = left[q] = 0
        return points

    def hybrid(self, received: np.ndarray) -> np.ndarray:
        """The hybrid estimate's taps, from the received unit pilot as a vector."""
        M, N, pilot = self.M, self.N, slice(self.pilot, self.pilot + 1)
        frame = received.reshape(N, M).T
        points = self._points(frame)
        atoms = np.hstack([self.matrix(self.taps([(1, *point)]), pilot) for point in points])
        gains = np.linalg.pinv(atoms, 1e-8) @ received
        taps = self.taps([(h, *point) for h, point in zip(gains, points, strict=True)])
        top, left = len(taps) // 2 - M // 2, taps.shape[1] // 2 - N // 2
        untwist = np.exp(-1j * np.pi * (np.arange(N) - N // 2) / N)
        taps[top : top + M, left : left + N] = frame * untwist
        return taps

    def frame(
        self,
        paths: Sequence[Path],
        data: np.ndarray,
        pilot_noise: np.ndarray,
        noise: np.ndarray,
        noise_var: float,
    ) -> tuple[float, int]:
        """The hybrid's NMSE, and the bit errors of 4-QAM `data` behind the LMMSE filter."""
        H = self.matrix(self.taps(paths))
        estimate = self.matrix(self.hybrid(H[:, self.pilot] + pilot_noise))
        normal = estimate.conj().T @ estimate + noise_var * np.eye(len(H))
        found = scipy.linalg.solve(normal, estimate.conj().T @ (H @ data + noise), assume_a="pos")
        errors = np.sum(found.real * data.real < 0) + np.sum(found.imag * data.imag < 0)
        return float(np.sum(abs(H - estimate) ** 2) / np.sum(abs(H) ** 2)), int(errors)
