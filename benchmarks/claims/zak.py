"""The claims of Muppaneni, Yogesh and Chockalingam."""

import math
from collections.abc import Iterator

import pandas as pd
from scipy.integrate import quad

from benchmarks.claims.reading import Results, ber, falls_to, nmse, rows, snr_for
from benchmarks.claims.verdicts import Claim, Figure, largest, smallest

_PARTS = ("model_free", "model_dependent")


def _gain(results: pd.DataFrame, variant: str, target: float) -> Figure:
    """How much sooner the hybrid reaches the BER `target` than model-free."""
    late, early = (
        snr_for(target, rows(results, x, variant=variant)) for x in (_PARTS[0], "hybrid")
    )
    return late - early


def _exclusive(results: Results) -> Iterator[Claim]:
    levels = rows(results["zak_9"], "hybrid")["pilot_snr_db"].tolist()
    gaps = [
        nmse(results["zak_9"], "hybrid", pilot_snr_db=level)
        - nmse(results["zak_9"], "model_dependent", pilot_snr_db=level)
        for level in levels
    ]
    text = "The hybrid overtakes the model-dependent estimate near 15 dB pilot SNR"
    yield Claim(text, "zak_9", "The crossing", falls_to(0, levels, gaps), 14, 16)
    floors = "A gain of ∞ means that model-free floors above that BER."
    text = "It gains about 3.5 dB over model-free at a BER of 1.5e-3"
    steep = "The gain grows fast as model-free nears its floor, so it turns on that floor's level."
    for figure, variant, what, cause in (
        ("zak_11_cut", "", "With the sums cut as in the paper", steep),
        ("zak_11", "sinc", "On the uncut link", floors),
    ):
        yield Claim(text, figure, what, _gain(results[figure], variant, 1.5e-3), 2.5, 4.5, cause)
    for variant in ("tdl_a", "tdl_c"):
        text = f"It gains about 4 dB at 2e-3 on {variant.upper().replace('_', '-')}"
        cause = f"{floors} The paper does not state its modulation or pilot SNR for this figure."
        yield Claim(
            text, "zak_12", "The gain", _gain(results["zak_12"], variant, 2e-3), 3, 5, cause
        )
    pulses = ("gaussian", "sinc")
    gaussian, sinc = (nmse(results["zak_9"], _PARTS[0], variant=p, pilot_snr_db=30) for p in pulses)
    what = "Model-free's NMSE over that with sinc, at 30 dB"
    yield Claim("Gaussian pulses estimate better than sinc", "zak_9", what, gaussian - sinc, high=0)
    gaussian, sinc = (ber(results["zak_11"], "perfect", variant=p, data_snr_db=20) for p in pulses)
    text = "They detect worse with a perfect channel"
    yield Claim(text, "zak_11", "The BERs' ratio at 20 dB", gaussian / sinc, 1)
    hybrid, sbl = (ber(results["zak_13"], name, data_snr_db=15) for name in ("hybrid", "sbl"))
    text = "SBL's BER is a little better than the hybrid's"
    yield Claim(text, "zak_13", "The hybrid's over SBL's at 15 dB", hybrid / sbl, 1, 2)
    slow, fast = (rows(results["zak_13"], name)["estimate_ms"].mean() for name in ("sbl", "hybrid"))
    yield Claim(
        "SBL costs 10,000 times the operations",
        "zak_13",
        "The ratio of their times",
        Figure.exact(slow / fast),
        5e3,
        2e4,
        "The paper counts 1000 inversions of an MN × MN matrix. Ten steps in the responses' own "
        "subspace do as well.",
    )


def _embedded(results: Results) -> Iterator[Claim]:
    hybrid, *parts = (
        nmse(results["zak_14"], name, variant="sinc", data_snr_db=20)
        for name in ("hybrid", *_PARTS)
    )
    text = "With an embedded pilot as strong as the data, the hybrid beats both its parts"
    what = "Its NMSE over the better one's at 20 dB"
    yield Claim(text, "zak_14", what, hybrid - smallest(parts), high=0)

    def at(name: str, pulse: str) -> Figure:
        return ber(results["zak_15"], name, variant=pulse, data_snr_db=20)

    what, perfect = "The BERs' ratio at 20 dB", at("perfect", "gaussian")
    text = "There model-free is close to a perfect channel with Gaussian pulses"
    yield Claim(text, "zak_15", what, at("model_free", "gaussian") / perfect, high=2)
    text = "With sinc pulses the hybrid detects better than model-free"
    yield Claim(text, "zak_15", what, at("hybrid", "sinc") / at("model_free", "sinc"), high=1)
    text = "It also beats a perfect channel with Gaussian pulses"
    yield Claim(text, "zak_15", what, at("hybrid", "sinc") / perfect, high=1)

    def at_share(name: str, level: int) -> Figure:
        return ber(results["zak_16"], name, pilot_to_data_db=level)

    names = ("hybrid", *_PARTS)
    middle = largest(at_share(x, -5) / at_share(x, end) for x in names for end in (-15, 15))
    text = "Each BER is U-shaped in the pilot's share of the energy"
    yield Claim(text, "zak_16", "That at −5 dB over that at ±15 dB, at worst", middle, high=1)
    hybrid, *parts = (smallest(at_share(x, level) for level in (-10, -5, 0, 5)) for x in names)
    text = "The hybrid's is the lowest"
    yield Claim(text, "zak_16", "Its best over the others'", hybrid / smallest(parts), high=1)


def claims(results: Results) -> Iterator[Claim]:
    yield from _exclusive(results)
    yield from _embedded(results)
    sinc = 1 - (2 * quad(lambda x: (math.sin(math.pi * x) / (math.pi * x)) ** 2, 0, 1)[0]) ** 2
    gaussian = 1 - math.erf(math.sqrt(2 * 1.584)) ** 2
    for name, share, stated in (("sinc", sinc, 18.5), ("Gaussian", gaussian, 2.35)):
        text = f"The {name} pulse has {stated}% of its energy in the sidelobes"
        percent = Figure.exact(100 * share)
        yield Claim(text, "", "By integration, in %", percent, stated * 0.99, stated * 1.01)
