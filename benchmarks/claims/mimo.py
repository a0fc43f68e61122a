"""The claims of Srivastava, Singh, Jagannatham and Hanzo."""

from collections.abc import Iterator
from typing import Any

from benchmarks.claims.reading import Claim, Figure, Results, listed, nmse
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.launch import compose

_AT_4_DB = 28.08  # as pilot energy over noise, on System I's 256 pilot samples
_CAUSES = {
    "rg_omp": "With a stop tied to the noise, RG-OMP mostly finds the true paths too. The paper "
    "does not give its threshold.",
    "threshold": "The embedded pilot lasts the whole frame, so it resolves Dopplers that the short "
    "block cannot, and its guard tells it the true spread.",
}


def _overhead(*overrides: str) -> float:
    return Experiment(compose(overrides)).link.overhead


def _comparisons(results: Results) -> Iterator[Claim]:
    def beats(claim: str, figure: str, rivals: tuple[str, ...], **where: Any) -> Claim:
        found = {name: nmse(results[figure], name, **where) for name in ("rg_bl", *rivals)}
        gap = found["rg_bl"] - min((found[name] for name in rivals), key=lambda x: x.value)
        cause = _CAUSES.get(rivals[0], "")
        return Claim(claim, "lower NMSE", listed(found), gap.is_below(0), figure, cause)

    two, four = ({"tx_antennas": tx, "pilot_peak_snr_db": _AT_4_DB} for tx in (2, 4))
    others = ("sbl", "omp", "focuss", "wiener")
    yield beats("RG-BL beats RG-OMP (2 × 2, 4 dB)", "mimo_5b", ("rg_omp",), **two)
    yield beats("It beats per-antenna BL and OMP, M-FOCUSS and MMSE", "mimo_5b", others, **two)
    yield beats(
        "It beats the embedded pilot at equal pilot energy", "mimo_5b", ("threshold",), **two
    )
    yield beats("It beats those with 4 transmit and 2 receive antennas", "mimo_5b", others, **four)
    fractional = {"variant": "fractional ×4", "data_snr_db": 12}
    yield beats(
        "It leads on fractional Dopplers, on a grid 4 times finer (12 dB)",
        "mimo_7",
        ("rg_omp",),
        **fractional,
    )


def claims(results: Results) -> Iterator[Claim]:
    yield from _comparisons(results)

    def gain(name: str) -> Figure:
        two, four = (
            nmse(results["mimo_5a"], name, rx_antennas=rx, pilot_peak_snr_db=21.11) for rx in (2, 4)
        )
        return two - four

    gains = {name: gain(name) for name in ("rg_bl", "sbl", "omp")}
    yield Claim(
        "It gains from 2 to 4 receive antennas, and per-antenna methods do not (System II, −12 dB)",
        "a gain",
        listed(gains),
        (max(gains["sbl"], gains["omp"], key=lambda x: x.value) - gains["rg_bl"]).is_below(0),
        "mimo_5a",
        "These frames are large, and so few.",
    )
    pulses = {
        p: nmse(results["mimo_8"], "rg_bl", variant=p, data_snr_db=12)
        for p in ("rectangular", "prolate")
    }
    holds = pulses["prolate"].value < pulses["rectangular"].value + 3
    yield Claim(
        "It holds with a prolate pulse (12 dB)", "little loss", listed(pulses), holds, "mimo_8"
    )
    short, long = (
        nmse(results["mimo_6b"], "rg_bl", symbols=8),
        nmse(results["mimo_6b"], "rg_omp", symbols=16),
    )
    yield Claim(
        "At 4 dB and 20% overhead it beats RG-OMP at 33%",
        "lower NMSE",
        listed({"rg_bl at 20%": short, "rg_omp at 33%": long}),
        short.value < long.value,
        "mimo_6b",
        "The longer block has twice the energy, and RG-OMP is no worse at equal length.",
    )

    blocks = [_overhead(f"+exp={name}") for name in ("mimo_rg", "mimo_mmwave")]
    holds = [round(share, 2) for share in blocks] == [0.2, 0.11]
    ours = " and ".join(f"{share:.3f}" for share in blocks)
    yield Claim("Table VI: the pilot block's overheads", "0.2 and 0.11", ours, holds, "")
    guard = (
        "+exp=mimo_mmwave",
        "pilots=embedded",
        "pilots.guard_delay=32",
        "pilots.guard_doppler=16",
    )
    embedded = [_overhead(*guard, f"tx_antennas={tx}") for tx in (1, 2)]
    yield Claim(
        "Table VI: System II's embedded overheads for 1 and 2 antennas",
        "0.13 and 0.197",
        " and ".join(f"{share:.3f}" for share in embedded),
        abs(embedded[0] - 0.13) < 5e-3 and abs(embedded[1] - 0.197) < 1e-3,
        "",
    )
    true_spread = [_overhead("+exp=mimo_embedded", f"tx_antennas={tx}") for tx in (1, 2)]
    yield Claim(
        "Table VI: System I's embedded overheads for 1 and 2 antennas",
        "0.54 and 0.83",
        " and ".join(f"{share:.3f}" for share in true_spread)
        + ", with a guard for the true spread",
        abs(true_spread[0] - 0.54) < 0.01,
        "",
        "The paper's come from a formula only: that guard needs 33 or 50 of the 32 delay rows.",
    )
