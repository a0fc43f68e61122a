"""One coded OFDM link, here and as Sionna's own chain with its time-domain channel."""

from collections.abc import Callable

import torch
from torch import Tensor

import otfs_torch as ot

_M, _N, _PREFIX, _SPACING = 128, 14, 16, 30e3
_DELAY_SPREAD, _DOPPLER, _CARRIER, _RAYS, _SNR_DB = 100e-9, 117.0, 3.5e9, 20, 16.0
_PILOT_SYMBOLS = [0, _N - 1]

Chain = Callable[[int], Tensor]  # from a number of new frames to whether each one's block is wrong


def ours(schedule: str = "layered") -> Chain:
    channel = ot.fading.DelayProfile("tdl_a", _DOPPLER, delay_spread=_DELAY_SPREAD, rays=_RAYS)
    link = ot.Link(
        ot.waveforms.OFDM(ot.Grid(_M, _N, _SPACING), _PREFIX),
        ot.pilots.Scattered(subcarriers=1, symbols=_N - 1),
        channel.max_delay,
        _DOPPLER,
        ot.QAM(16),
        code=ot.coding.LDPC(0.5, schedule=schedule),
    )
    source, start = ot.Simulator(link, channel), 0
    estimator, detector = ot.estimators.Interpolation(link), ot.detectors.TFLMMSE(link)
    receiver = ot.receivers.Coherent(link, estimator, detector)
    # Pilots as strong as the data, as Sionna's are.
    pilot_snr_db = _SNR_DB + 10 * torch.tensor(len(_PILOT_SYMBOLS) / _N).log10().item()

    def chain(count: int) -> Tensor:
        nonlocal start
        frames, start = source.draw(count, start), start + count
        return ot.metrics.BLER()(frames, receiver(frames.observe(pilot_snr_db, _SNR_DB))) > 0

    return chain


def sionnas() -> Chain:
    from sionna import phy
    from sionna.phy.channel.tr38901 import TDL
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    phy.config.seed = 0
    grid = phy.ofdm.ResourceGrid(
        _N,
        _M,
        _SPACING,
        cyclic_prefix_length=_PREFIX,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=_PILOT_SYMBOLS,
    )
    bits, speed = 4 * int(grid.num_data_symbols), _DOPPLER * 299_792_458 / _CARRIER
    encoder = LDPC5GEncoder(bits // 2, bits, num_bits_per_symbol=4)
    decoder, noise_var = LDPC5GDecoder(encoder, num_iter=20), 10 ** (-_SNR_DB / 10)
    model = TDL("A", _DELAY_SPREAD, _CARRIER, num_sinusoids=_RAYS, min_speed=speed, max_speed=speed)
    channel = phy.channel.TimeChannel(
        model, grid.bandwidth, grid.num_time_samples, maximum_delay_spread=1e-6
    )
    first_tap = phy.channel.time_lag_discrete_time_channel(grid.bandwidth)[0]
    mapper, demapper = phy.mapping.Mapper("qam", 4), phy.mapping.Demapper("app", "qam", 4)
    placer, modulator = phy.ofdm.ResourceGridMapper(grid), phy.ofdm.OFDMModulator(_PREFIX)
    demodulator = phy.ofdm.OFDMDemodulator(_M, first_tap, _PREFIX)
    estimator = phy.ofdm.LSChannelEstimator(grid, interpolation_type="lin")
    equaliser = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement([[1]], 1))
    source = phy.mapping.BinarySource()

    def chain(count: int) -> Tensor:
        message = source([count, 1, 1, bits // 2])
        heard = demodulator(channel(modulator(placer(mapper(encoder(message)))), noise_var))
        symbols, variance = equaliser(heard, *estimator(heard, noise_var), noise_var)
        return (decoder(demapper(symbols, variance)) != message).flatten(1).any(1)

    return chain
