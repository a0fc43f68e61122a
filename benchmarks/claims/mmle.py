"""The claims of Khan and Mohammed."""

from collections.abc import Iterator

from benchmarks.claims.reading import Claim, Results, listed, nmse, ser

_PROPOSED = ("mmle", "tse")


def claims(results: Results) -> Iterator[Claim]:
    def beats(winners: tuple[str, ...], losers: tuple[str, ...], sizes: tuple[int, ...]) -> bool:
        def at(name: str, size: int) -> float:
            return nmse(results["mmle_9"], name, doppler_bins=size).value

        return all(at(a, n) < at(b, n) for a in winners for b in losers for n in sizes)

    def shown(names: tuple[str, ...], size: int) -> str:
        found = {name: nmse(results["mmle_9"], name, doppler_bins=size) for name in names}
        return f"at N = {size}<br>{listed(found)}"

    whole_bins, sbl = ("threshold", "omp"), ("offgrid_sbl",)
    yield Claim(
        "M-MLE and TSE beat the impulse method and OMP",
        "for N ≥ 32",
        shown(_PROPOSED + whole_bins, 32),
        beats(_PROPOSED, whole_bins, (32, 64)),
        "mmle_9",
    )
    yield Claim(
        "They beat 1D off-grid SBL",
        "for N ≥ 32",
        shown(_PROPOSED + sbl, 32),
        beats(_PROPOSED, sbl, (32, 64)),
        "mmle_9",
        "Ours is told the noise variance and refits its gains on exact responses. M-MLE is held "
        "back by its grid of sixths of a bin.",
    )
    holds = beats(sbl, _PROPOSED, (8, 16))
    yield Claim(
        "SBL wins on short frames", "for N ≤ 16", shown(_PROPOSED + sbl, 16), holds, "mmle_9"
    )

    for figure, axis in (("mmle_5", "doppler"), ("mmle_6", "delay")):
        coarse, fine = (nmse(results[figure], "mmle", **{f"{axis}_refinement": n}) for n in (4, 10))
        yield Claim(
            f"Refining the {axis.replace('dop', 'Dop')} beyond 4 adds little",
            "insignificant",
            f"from 4 to 10 it gains {coarse - fine}",
            (coarse - fine).value < 1,
            figure,
            "The line of sight has a fixed Doppler, so the result turns on how near a grid point "
            "happens to fall to it.",
        )

    small, large = (nmse(results[name], "mmle", pilot_snr_db=20) for name in ("mmle_7", "mmle_8"))
    gain = small - large
    holds = abs(gain.value - 2) < 1
    yield Claim(
        "M = 128 gains over M = 64 at 20 dB pilot SNR", "about 2 dB", str(gain), holds, "mmle_8"
    )

    errors = {
        name: ser(results["mmle_10"], name, data_snr_db=10) for name in (*_PROPOSED, "perfect")
    }
    yield Claim(
        "Their SER matches a perfect channel's at 15 dB pilot SNR",
        "the same",
        f"at 10 dB data SNR<br>{listed(errors)}",
        all(errors[name].value < errors["perfect"].high for name in _PROPOSED),
        "mmle_10",
    )
