"""The claims of Muppaneni, Mattu and Chockalingam."""

from collections.abc import Iterator

from benchmarks.claims.reading import Results, nmse, ser
from benchmarks.claims.verdicts import Claim, Figure


def claims(results: Results) -> Iterator[Claim]:
    figure = "data_aided_4"

    def at(name: str, pilot: int, data: int, variant: str = "embedded") -> Figure:
        return nmse(results[figure], name, pilot_snr_db=pilot, data_snr_db=data, variant=variant)

    what = "Its gain from 20 to 30 dB pilot SNR"
    gain = at("threshold", 20, 20) - at("threshold", 30, 20)
    yield Claim("The threshold method floors", figure, what, gain, high=1)
    gain = at("path_by_path", 20, 20) - at("path_by_path", 30, 20)
    yield Claim(
        "The first estimate improves linearly with the pilot SNR", figure, what, gain, 9, 11
    )
    loss = at("path_by_path", 30, 30) - at("path_by_path", 30, 20)
    yield Claim("It worsens with the data SNR", figure, "Its loss from 20 to 30 dB", loss, 0)
    yield Claim(
        "Data aid comes close to an exclusive pilot",
        figure,
        "Its NMSE over that pilot's, with both SNRs at 30 dB",
        at("data_aided", 30, 30) - at("path_by_path", 30, 30, "exclusive"),
        high=1,
    )
    aided, perfect = (
        ser(results["data_aided_6"], name, pilot_snr_db=30, data_snr_db=20)
        for name in ("data_aided", "perfect")
    )
    yield Claim(
        "Its SER is close to a perfect channel's at 30 dB pilot SNR",
        "data_aided_6",
        "Their ratio at 20 dB data SNR",
        aided / perfect,
        high=2,
    )
