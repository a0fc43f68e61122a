"""The claims of Wang, Shi, Wang and Song."""

from collections.abc import Iterator

from benchmarks.claims.reading import Claim, Figure, Results, ber, listed, nmse

_FASTEST = "500 km/h"
_NO_ROOM = (
    "Even on the true paths, least squares averages 5.3e-4 at 40 dB and 1.7e-4 at 45 dB on this "
    "channel, so the claim has little room."
)


def claims(results: Results) -> Iterator[Claim]:
    def at(figure: str, name: str, size: int) -> Figure:
        return nmse(results[figure], name, variant=_FASTEST, delay_bins=size)

    ignored = at("squint_3", "ignore_squint", 2048)
    yield Claim(
        "Ignoring squint costs NMSE at M = 2048 and 500 km/h",
        "above 2e-2",
        str(ignored.linear()),
        ignored.linear().value > 0.02,
        "squint_3",
    )
    share = (at("squint_3", "closed_form", 2048) - ignored).linear()
    claim = "The closed form (31) leaves a small share of that"
    yield Claim(claim, "below 1e-1", str(share), share.value < 0.1, "squint_3")

    small = nmse(results["squint_5"], "omp", variant=_FASTEST, pilot_peak_snr_db=40).linear()
    claim = "OMP's NMSE at 128 × 64, from 40 dB up"
    yield Claim(
        claim, "below 6e-4", f"{small} at 40 dB", small.is_below(6e-4), "squint_5", _NO_ROOM
    )
    sizes = {size: at("squint_7", "omp", size).linear() for size in (128, 256, 512, 1024, 2048)}
    worst = max(sizes, key=lambda size: sizes[size].value)
    yield Claim(
        "OMP's NMSE at 45 dB, for every M",
        "below 2e-4",
        f"at worst {sizes[worst]}, at M = {worst}",
        sizes[worst].is_below(2e-4),
        "squint_7",
        _NO_ROOM,
    )
    threshold = at("squint_7", "threshold", 1024).linear()
    holds = 5e-3 < threshold.value < 2e-2
    yield Claim(
        "The threshold method's NMSE at M = 1024", "near 1e-2", str(threshold), holds, "squint_7"
    )

    floor = {
        f"{snr} dB": ber(results["squint_4"], "ignore_squint", data_snr_db=snr) for snr in (36, 41)
    }
    yield Claim(
        "With 16-QAM at M = 512, ignoring squint floors the BER",
        "near 3e-4",
        listed(floor),
        1e-4 < floor["41 dB"].value < 1e-3,
        "squint_4",
        "There is a floor, but a few frames with deep fades set its level.",
    )
