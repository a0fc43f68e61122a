"""The claims of Muppaneni, Mattu and Chockalingam."""

from collections.abc import Iterator

from benchmarks.claims.reading import Claim, Figure, Results, listed, nmse, ser


def claims(results: Results) -> Iterator[Claim]:
    def at(name: str, pilot: int, data: int, variant: str = "embedded") -> Figure:
        return nmse(
            results["data_aided_4"], name, pilot_snr_db=pilot, data_snr_db=data, variant=variant
        )

    def gain_of(name: str) -> Figure:
        return at(name, 20, 20) - at(name, 30, 20)

    yield Claim(
        "The threshold method floors",
        "no gain from the pilot",
        f"from 20 to 30 dB pilot SNR it gains {gain_of('threshold')}",
        gain_of("threshold").value < 1,
        "data_aided_4",
    )
    yield Claim(
        "The first estimate improves linearly with the pilot SNR",
        "10 dB for 10 dB",
        f"from 20 to 30 dB it gains {gain_of('path_by_path')}",
        abs(gain_of("path_by_path").value - 10) < 2,
        "data_aided_4",
    )
    loss = at("path_by_path", 30, 30) - at("path_by_path", 30, 20)
    text = f"from 20 to 30 dB it loses {loss}"
    yield Claim("It worsens with the data SNR", "it rises", text, loss.low > 0, "data_aided_4")
    aided, exclusive = at("data_aided", 30, 30), at("path_by_path", 30, 30, "exclusive")
    yield Claim(
        "Data aid comes close to an exclusive pilot (both SNRs 30 dB)",
        "it matches in some cases",
        listed({"data-aided": aided, "exclusive": exclusive}),
        aided.value < exclusive.value + 2,
        "data_aided_4",
    )
    names = ("data_aided", "perfect", "threshold")
    errors = {n: ser(results["data_aided_6"], n, pilot_snr_db=30, data_snr_db=30) for n in names}
    yield Claim(
        "Its SER is close to a perfect channel's at 30 dB pilot SNR",
        "it matches closely",
        f"at 30 dB data SNR<br>{listed(errors)}",
        errors["data_aided"].value < 1.5 * errors["perfect"].value,
        "data_aided_6",
    )
