"""The claims of Muppaneni, Yogesh and Chockalingam."""

import math
from collections.abc import Iterator

import pandas as pd
from scipy.integrate import quad

from benchmarks.claims.reading import (
    Claim,
    Figure,
    Results,
    ber,
    falls_to,
    listed,
    nmse,
    rows,
    snr_for,
)


def _gain(results: pd.DataFrame, variant: str, target: float) -> tuple[str, float]:
    """The SNRs at which the hybrid and model-free reach `target`, and the gain between them."""
    curves = {name: rows(results, name, variant=variant) for name in ("hybrid", "model_free")}
    hybrid, free = (snr_for(target, curve) for curve in curves.values())
    if math.isinf(free.value):
        best = curves["model_free"].sort_values("ber")["data_snr_db"].iloc[0]
        floor = ber(results, "model_free", variant=variant, data_snr_db=best)
        return (
            f"more: the hybrid gets there at {hybrid}, and model-free floors at {floor}",
            math.inf,
        )
    gain = free.value - hybrid.value
    return f"{gain:.1f} dB: hybrid at {hybrid}, model-free at {free}".replace("inf", "never"), gain


def claims(results: Results) -> Iterator[Claim]:
    hybrid, dependent = (rows(results["zak_9"], name) for name in ("hybrid", "model_dependent"))
    ends = (("", ""), ("_low", "_high"), ("_high", "_low"))
    gaps = (hybrid[f"nmse_db{a}"].to_numpy() - dependent[f"nmse_db{b}"].to_numpy() for a, b in ends)
    value, low, high = (falls_to(0, hybrid["pilot_snr_db"], gap) for gap in gaps)
    crossing = Figure(value, low, high)
    yield Claim(
        "The hybrid overtakes the model-dependent estimate",
        "near 15 dB pilot SNR",
        str(crossing),
        abs(crossing.value - 15) < 1.5,
        "zak_9",
    )
    text, gain = _gain(results["zak_11"], "sinc", 1.5e-3)
    claim = "The hybrid gains over model-free at a BER of 1.5e-3"
    yield Claim(claim, "about 3.5 dB", text, gain > 2.5, "zak_11")
    for variant in ("tdl_a", "tdl_c"):
        text, gain = _gain(results["zak_12"], variant, 2e-3)
        claim = f"The same at 2e-3 on {variant.upper().replace('_', '-')}"
        cause = "The paper does not state its modulation or pilot SNR for this figure."
        yield Claim(claim, "about 4 dB", text, gain > 3, "zak_12", cause)

    pulses = ("gaussian", "sinc")
    read = {p: nmse(results["zak_9"], "model_free", variant=p, pilot_snr_db=30) for p in pulses}
    yield Claim(
        "Gaussian pulses estimate better than sinc (model-free, 30 dB)",
        "lower NMSE",
        listed(read),
        read["gaussian"].high < read["sinc"].low,
        "zak_9",
    )
    known = {p: ber(results["zak_11"], "perfect", variant=p, data_snr_db=20) for p in pulses}
    yield Claim(
        "They detect worse with a perfect channel (20 dB)",
        "higher BER",
        listed(known),
        known["gaussian"].low > known["sinc"].high,
        "zak_11",
    )

    rivals = ("sbl", "hybrid")
    errors = {name: ber(results["zak_13"], name, data_snr_db=15) for name in rivals}
    is_close = errors["sbl"].value < errors["hybrid"].value < 2 * errors["sbl"].value
    yield Claim(
        "SBL is a little better than the hybrid (15 dB)",
        "in BER",
        listed(errors),
        is_close,
        "zak_13",
    )
    slow, fast = (rows(results["zak_13"], name)["estimate_ms"].mean() for name in rivals)
    yield Claim(
        "SBL costs far more",
        "10,000 times the operations",
        f"{slow / fast:.0f} times the time",
        slow / fast > 1000,
        "zak_13",
        "The paper counts 1000 inversions of an MN × MN matrix. Ten steps in the responses' own "
        "subspace do as well.",
    )

    parts = ("hybrid", "model_free", "model_dependent")
    embedded = {
        name: nmse(results["zak_14"], name, variant="sinc", data_snr_db=20) for name in parts
    }
    yield Claim(
        "With an embedded pilot the hybrid beats both its parts (20 dB)",
        "at equal pilot and data energy",
        listed(embedded),
        all(embedded["hybrid"].high < embedded[name].low for name in parts[1:]),
        "zak_14",
    )
    sinc = 1 - (2 * quad(lambda x: (math.sin(math.pi * x) / (math.pi * x)) ** 2, 0, 1)[0]) ** 2
    gaussian = 1 - math.erf(math.sqrt(2 * 1.584)) ** 2
    yield Claim(
        "The energy in the sidelobes, sinc and Gaussian",
        "18.5% and 2.35%",
        f"{sinc:.1%} and {gaussian:.2%}, by integrating (18) and (19)",
        abs(sinc - 0.185) < 1e-3 and abs(gaussian - 0.0235) < 1e-4,
        "",
    )
