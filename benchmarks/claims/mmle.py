"""The claims of Khan and Mohammed."""

from collections.abc import Iterator

from benchmarks.claims.reading import Results, nmse, ser
from benchmarks.claims.verdicts import Claim, largest

_PROPOSED = ("mmle", "tse")


def claims(results: Results) -> Iterator[Claim]:
    def beats(
        text: str, winners: tuple[str, ...], losers: tuple[str, ...], *sizes: int, cause: str = ""
    ) -> Claim:
        gap = largest(
            nmse(results["mmle_9"], winner, doppler_bins=size)
            - nmse(results["mmle_9"], loser, doppler_bins=size)
            for winner in winners
            for loser in losers
            for size in sizes
        )
        return Claim(
            text, "mmle_9", "The NMSE over the rival's, at worst", gap, high=0, cause=cause
        )

    text = "M-MLE and TSE beat the impulse method and OMP for N ≥ 32"
    yield beats(text, _PROPOSED, ("threshold", "omp"), 32, 64)
    cause = (
        "Ours is told the noise variance and refits its gains on exact responses. M-MLE is held "
        "back by its grid of sixths of a bin."
    )
    sbl = ("offgrid_sbl",)
    yield beats("They beat 1D off-grid SBL for N ≥ 32", _PROPOSED, sbl, 32, 64, cause=cause)
    yield beats("SBL wins for N ≤ 16", sbl, _PROPOSED, 8, 16)
    for figure, axis in (("mmle_5", "Doppler"), ("mmle_6", "delay")):
        option = f"{axis.lower()}_refinement"
        coarse, fine = (nmse(results[figure], "mmle", **{option: n}) for n in (4, 10))
        yield Claim(
            f"Refining the {axis} beyond 4 adds little",
            figure,
            "The gain from 4 to 10",
            coarse - fine,
            high=1,
            cause="The line of sight has a fixed Doppler, so the result turns on how near a grid "
            "point happens to fall to it.",
        )
    small, large = (nmse(results[name], "mmle", pilot_snr_db=20) for name in ("mmle_7", "mmle_8"))
    text = "M = 128 gains about 2 dB over M = 64 at 20 dB pilot SNR"
    yield Claim(text, "mmle_8", "The gain", small - large, 1, 3)
    *own, perfect = (ser(results["mmle_10"], x, data_snr_db=10) for x in (*_PROPOSED, "perfect"))
    text = "Their SER matches a perfect channel's at 15 dB pilot SNR"
    yield Claim(text, "mmle_10", "The ratio at 10 dB data SNR", largest(own) / perfect, high=2)
