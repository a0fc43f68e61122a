"""The claims of Wang, Shi, Wang and Song."""

import math
from collections.abc import Iterator

from benchmarks.claims.reading import Results, ber, nmse, rows, snr_for
from benchmarks.claims.verdicts import Claim, Figure, largest, smallest

_FASTEST = "500 km/h"


def _estimation(results: Results) -> Iterator[Claim]:
    def at(figure: str, name: str, size: int) -> Figure:
        return nmse(results[figure], name, variant=_FASTEST, delay_bins=size)

    def at_snr(figure: str, name: str, level: int) -> Figure:
        return nmse(results[figure], name, variant=_FASTEST, pilot_peak_snr_db=level)

    ignored = at("squint_3", "ignore_squint", 2048)
    text = "Ignoring squint costs over 2% of NMSE at M = 2048 and 500 km/h"
    yield Claim(text, "squint_3", "The NMSE", ignored.linear(), 0.02)
    share = (at("squint_3", "closed_form", 2048) - ignored).linear()
    text = "The closed form (31) leaves under a tenth of that"
    yield Claim(text, "squint_3", "Its share", share, high=0.1)
    no_room = "There is little room: given the true paths, `genie` has {} at {} dB."
    yield Claim(
        "OMP's NMSE at 128 × 64 is below 6e-4 from 40 dB up",
        "squint_5",
        "At 40 dB",
        at_snr("squint_5", "omp", 40).linear(),
        high=6e-4,
        cause=no_room.format(at_snr("squint_5", "genie", 40).linear(), 40),
    )
    yield Claim(
        "It is below 2e-4 at 45 dB for every M",
        "squint_7",
        "At worst",
        largest(at("squint_7", "omp", size) for size in (128, 256, 512, 1024, 2048)).linear(),
        high=2e-4,
        cause=no_room.format(at_snr("squint_5", "genie", 45).linear(), 45),
    )
    for figure, size, low, high in (
        ("squint_5", "over 5 dB at 128 × 64", 5, math.inf),
        ("squint_6", "about 12 dB at 512 × 128", 11, 13),
    ):
        lead = at_snr(figure, "threshold", 55) - at_snr(figure, "omp", 55)
        text = f"At high SNR, OMP leads the threshold method by {size}"
        cause = (
            "The lead grows with the SNR and the speed, as the threshold method nears its floor."
        )
        yield Claim(text, figure, "The lead at 55 dB", lead, low, high, cause)
    threshold = at("squint_7", "threshold", 1024).linear()
    text = "The threshold method's NMSE is near 1e-2 at M = 1024"
    yield Claim(text, "squint_7", "The NMSE", threshold, 5e-3, 2e-2)


def _detection(results: Results) -> Iterator[Claim]:
    figure = "squint_rare"

    def at(name: str, qam: int, level: int) -> Figure:
        return ber(results[figure], name, variant=f"{qam}-QAM", data_snr_db=level)

    text = "With 16-QAM at M = 512, ignoring squint floors the BER near 3e-4"
    yield Claim(text, figure, "The BER at 41 dB", at("ignore_squint", 16, 41), 1.5e-4, 6e-4)
    text = "The threshold method floors the BER above 2e-3"
    yield Claim(text, figure, "The BER at 41 dB", at("threshold", 16, 41), 2e-3)
    text = "OMP's BER is below 1e-4 from an Eb/N0 of 25 dB"
    yield Claim(text, figure, "The BER there", at("omp", 16, 31), high=1e-4)
    text = "With 4-QAM, OMP's BER is nearly a perfect channel's"
    yield Claim(
        text, figure, "Their ratio at 11 dB", at("omp", 4, 11) / at("perfect", 4, 11), high=2
    )
    late, early = (
        snr_for(1e-5, rows(results[figure], name, variant="4-QAM"))
        for name in ("threshold", "perfect")
    )
    text = "There the threshold method is over 5 dB behind at a BER of 1e-5"
    late = smallest([late, Figure.exact(36)])
    yield Claim(text, figure, "The gap, as far as the curves go", late - early, 5)
    for qam, level, name in ((4, 1e-5, "1e-5"), (16, 3e-3, "3e-3")):
        text = f"It floors near {name} with {qam}-QAM"
        yield Claim(
            text, figure, "The BER at 36 dB", at("threshold", qam, 36), level / 2, level * 2
        )


def claims(results: Results) -> Iterator[Claim]:
    yield from _estimation(results)
    yield from _detection(results)
