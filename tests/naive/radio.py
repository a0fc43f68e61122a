"""A radio in NumPy alone: what it does to the samples that it is given."""

import numpy as np

PATHS = [(0.8, 0.0, 0.5), (0.5j, 1.3, -0.7), (-0.33, 2.2, 0.1)]  # gain, delay and Doppler in bins


def frames(rng, count, symbol_prefix, qam=4, M=64, N=24, guard=12, prefix=3):
    """Bits [count, bits], and each embedded frame's samples with its prefixes."""
    is_data = abs(np.arange(M) - M // 2) > guard
    depth = int(np.log2(qam)) // 2
    bits = rng.integers(2, size=(count, is_data.sum(), N, depth, 2))
    signs = 1 - 2 * bits
    level = signs[..., -1, :]
    for i in range(1, depth):
        level = signs[..., -1 - i, :] * (2**i - level)
    grid = np.zeros((count, M, N), complex)
    grid[:, is_data] = level @ [1, 1j] * (1.5 / (qam - 1)) ** 0.5
    grid[:, M // 2, N // 2] = (is_data.sum() * N) ** 0.5
    symbols = np.fft.ifft(grid, norm="ortho").transpose(0, 2, 1)
    samples = np.concatenate([symbols[..., M - symbol_prefix :], symbols], -1).reshape(count, -1)
    lead = 0 if symbol_prefix else prefix
    return bits.reshape(count, -1), np.hstack([samples[:, samples.shape[1] - lead :], samples])


def noise(rng, count):
    return rng.standard_normal((count, 2)) @ [1, 1j] / 2**0.5


def through(samples, paths, duration, oversampling=1):
    """Band-limited delays, and Dopplers in cycles per `duration` samples."""
    size = len(samples)
    bins = np.round(np.fft.fftfreq(size) * size).astype(int)
    time, total = np.arange(size * oversampling) / oversampling, 0
    for gain, delay, doppler in paths:
        spectrum = np.zeros(size * oversampling, complex)
        spectrum[bins] = np.fft.fft(samples) * np.exp(-2j * np.pi * bins * delay / size)
        turn = np.exp(2j * np.pi * doppler * (time - delay) / duration)
        total = total + gain * oversampling * np.fft.ifft(spectrum) * turn
    return total


def capture(rng, sent, duration, snr_db, offset=20e3, rate=960e3, gaps=(50, 900), paths=PATHS):
    """At twice the rate, with gaps, an offset, DC and noise. Also each frame's first sample."""
    parts = [part for frame in sent for part in (np.zeros(rng.integers(*gaps)), frame)]
    starts = 2 * np.cumsum([len(part) for part in parts])[::2]
    heard = through(np.concatenate([*parts, np.zeros(300)]), paths, duration, 2)
    heard *= np.exp(2j * np.pi * offset * np.arange(len(heard)) / (2 * rate))
    return heard + 0.316 + noise(rng, len(heard)) * (2 * 10 ** (-snr_db / 10)) ** 0.5, starts


def save_int16(file, samples):
    np.round(np.stack([samples.real, samples.imag], -1) * 1500).astype("<i2").tofile(file)
