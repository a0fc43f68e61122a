"""Wrong results that were mended. A folder scored before one has those rows scored again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from otfs_torch.files.records import flattened


@dataclass(frozen=True)
class Correction:
    """A change to the figures of `classes`, in the runs whose flat settings meet `when`.

    Those settings also hold the method's own options, as "method.NAME".
    A user's own class counts too, since it may be built on a corrected one. With no `classes`,
    every method is affected.
    """

    reason: str
    classes: tuple[str, ...]
    when: Callable[[Mapping[str, Any]], bool]

    def applies(self, method: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
        """Whether the recorded `method`, or one that it wraps, is affected."""
        facts = {(key.rpartition(".")[2], str(value)) for key, value in flattened(method).items()}
        is_named = any(k == "source" or (k == "class" and x in self.classes) for k, x in facts)
        return (is_named or not self.classes) and self.when(
            flattened({**settings, "method": method})
        )


def _dopplers_wrap(settings: Mapping[str, Any]) -> bool:
    width = (settings["max_doppler"] - settings["min_doppler"]) / settings["grid.spacing"]
    return settings["pilots"] != "Block" and width >= 1 - 1 / max(settings["grid.doppler_bins"], 2)


def _is_small(settings: Mapping[str, Any]) -> bool:
    symbols = settings["grid.delay_bins"] * settings["grid.doppler_bins"] * settings["tx_antennas"]
    needs_gains = settings["qam"] > 4 or settings["has_rate"]
    return symbols <= 256 and needs_gains and settings["waveform"] != "OFDM"


def _is_wide(settings: Mapping[str, Any]) -> bool:
    """Whether half bins over the spread may be more points than `SBL` takes."""
    M, N, spacing = (settings[f"grid.{name}"] for name in ("delay_bins", "doppler_bins", "spacing"))
    dopplers = (settings["max_doppler"] - settings["min_doppler"]) * N / spacing
    return (2 * settings["max_delay"] * M * spacing + 2) * (2 * dopplers + 3) * settings[
        "tx_antennas"
    ] > 600


def _chirps_outgrow_grid(settings: Mapping[str, Any]) -> bool:
    """Whether the spread covers more whole bins than the grid of AFDM or OCDM has."""
    M, N, spacing = (settings[f"grid.{name}"] for name in ("delay_bins", "doppler_bins", "spacing"))
    low, high = (round(settings[f"{end}_doppler"] * N / spacing, 6) for end in ("min", "max"))
    delays = math.ceil(round(settings["max_delay"] * M * spacing, 6)) + 1
    is_wider = delays > M or math.ceil(high) - math.floor(low) + 1 > N
    return settings["waveform"] in ("AFDM", "OCDM") and is_wider


def _shares_frame(settings: Mapping[str, Any]) -> bool:
    return settings["pilots"] not in ("Exclusive", "Block", "Chirp")


def _data_disturbs_pilot(settings: Mapping[str, Any]) -> bool:
    """A guard across all Dopplers keeps the data's leakage below the noise up to 20 dB."""
    is_guarded = (
        settings["pilots"] == "Embedded"
        and settings.get("pilots.shape") != "box"
        and settings.get("pilots.guard_doppler") is None
        and settings["waveform"] not in ("AFDM", "OCDM")
    )
    return _shares_frame(settings) and not (is_guarded and settings["highest_data_snr_db"] <= 20)


def _has_room_for_few_paths(settings: Mapping[str, Any]) -> bool:
    """Whether six paths take over 15% of the degrees of freedom of a received frame."""
    rx, tx = settings["rx_antennas"], settings["tx_antennas"]
    return (
        6 * (rx * tx + 1) > 0.15 * rx * settings["grid.delay_bins"] * settings["grid.doppler_bins"]
    )


def _may_extend_coherent(settings: Mapping[str, Any]) -> bool:
    """Whether the method is a user's class with the options of `Coherent`."""
    options = {name.split(".")[1] for name in settings if name.startswith("method.")}
    return {"source", "estimator", "detector"} <= options and "rounds" not in options


def _estimates_noise(settings: Mapping[str, Any]) -> bool:
    return settings.get("receiver.noise") == "estimated"


def _has_ageing_pilot(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("pilot_lead")) or settings.get("pilot_every", 1) > 1


def _has_unrelated_successors(settings: Mapping[str, Any]) -> bool:
    is_shared = settings.get("channel.shared_doppler") or settings.get("channel.class") == "Mixture"
    return bool(is_shared and settings.get("channel.lifetime") and "sequence" in settings)


_PATH_BASED = (
    *("Wiener", "SBL", "RGBL", "FOCUSS", "OffGridSBL", "Newton", "OMP", "RGOMP", "MMLE", "TSE"),
    *("PathByPath", "ModelDependent", "Hybrid", "DataAided", "Turbo", "Bayes", "Fusion"),
    *("UnrolledSBL", "UnrolledMMLE", "UnrolledNewton", "LearnedHybrid"),
)

# Add at the end only: a folder records how many of these it has.
CORRECTIONS = (
    Correction(
        "it took data that leaks into the pilot for paths once the noise was low.",
        ("Wiener", "SBL", "RGBL", "FOCUSS", "OffGridSBL", "Newton", "UnrolledSBL"),
        lambda settings: settings.get("pilots") == "Embedded",
    ),
    Correction(
        "it could give a Doppler's alias, one subcarrier away.",
        ("Newton", "MMLE", "TSE", "UnrolledMMLE", "PathByPath", "OffGridSBL", "DataAided"),
        _dopplers_wrap,
    ),
    Correction(
        "its solver stopped early on an odd number of delay bins.",
        ("EP", "Turbo"),
        lambda settings: settings["grid.delay_bins"] % 2 == 1,
    ),
    Correction(
        "the symbols' gains and variances were wrong in frames of up to 256 symbols.",
        ("LMMSE", "EP", "MessagePassing", "Turbo", "DataAided"),
        _is_small,
    ),
    Correction(
        "the sensing matrix was interpolated too roughly on this grid.",
        _PATH_BASED,
        lambda settings: (
            settings["waveform"] == "Zak"
            and (
                settings["grid.delay_bins"] % 2 == 1 or settings.get("pilots.position") is not None
            )
        ),
    ),
    Correction(
        "its solver stopped early with several transmit antennas.",
        ("Genie", "CRLB"),
        lambda settings: (
            settings["tx_antennas"] > 1 and settings["pilots"] not in ("Exclusive", "Block")
        ),
    ),
    Correction(
        "its solver stopped before the channel's nulls were resolved.",
        ("LMMSE", "EP", "Turbo", "DataAided"),
        lambda settings: (
            settings["waveform"] != "OFDM"
            and settings["highest_data_snr_db"] > (15 if settings["tx_antennas"] > 1 else 30)
        ),
    ),
    Correction(
        "it could end behind its start, and get worse as the noise fell.",
        ("Turbo",),
        lambda settings: True,
    ),
    Correction(
        "one of its parts stopped short of convergence on whole bins.",
        ("Fusion",),
        _is_wide,
    ),
    Correction(
        "a subclass of Coherent took an old pilot's channel for that of the data.",
        (),
        lambda settings: _has_ageing_pilot(settings) and _may_extend_coherent(settings),
    ),
    Correction(
        "it read the noise with the link's first pilot, and not with the learned one.",
        ("Learned",),
        _estimates_noise,
    ),
    Correction(
        "the error of an estimate from the pilot alone was taken for noise.",
        (),
        lambda settings: _estimates_noise(settings) and _data_disturbs_pilot(settings),
    ),
    Correction(
        "the paths that were fitted to so small a frame took in much of its noise.",
        (),
        lambda settings: _estimates_noise(settings) and _has_room_for_few_paths(settings),
    ),
    Correction(
        "its frames were weighted as if the last sequence were whole.",
        (),
        lambda settings: (
            settings.get("pilot_every", 1) > 1
            and _shares_frame(settings)
            and settings["frames"] % settings["sequence"] > 0
        ),
    ),
    Correction(
        "its error rates were weighted as if the last block of 64 screened frames were whole.",
        (),
        lambda settings: "screening" in settings and settings["frames"] % 64 > 0,
    ),
    Correction(
        "a path that took a dead one's place drew its own shared Doppler or its own model.",
        (),
        _has_unrelated_successors,
    ),
    Correction(
        "its soft bits took a channel's narrow nulls for the error of an estimate.",
        ("LMMSE", "EP", "UnrolledEP", "MessagePassing", "MRC", "TFLMMSE", "Turbo"),
        lambda settings: settings["has_rate"] and settings["highest_data_snr_db"] >= 30,
    ),
    Correction(
        "it could end behind a start that was already accurate to about -50 dB.",
        ("Turbo",),
        lambda settings: (
            10 ** (settings["highest_data_snr_db"] / 10) * settings["tx_antennas"] > 2000
        ),
    ),
    Correction(
        "the goodput in bit/s/Hz charged a band-limited pulse of your own less than its support.",
        (),
        lambda settings: "code" in settings and "(" in str(settings.get("waveform.pulse")),
    ),
    Correction(
        "on chirps, the paths were sought only within the rows and columns of the grid.",
        (),
        _chirps_outgrow_grid,
    ),
    Correction(
        "the symbols' gains were wrong on a large grid of one column.",
        ("LMMSE", "EP", "UnrolledEP", "Turbo", "DataAided"),
        lambda settings: (
            settings["grid.doppler_bins"] == 1
            and settings["grid.delay_bins"] * settings["tx_antennas"] > 256
        ),
    ),
    Correction(
        "it took a leading pilot and its data for one instant, or ignored frames without a pilot.",
        ("Turbo", "DataAided"),
        _has_ageing_pilot,
    ),
    Correction(
        "on frames without a pilot it took the zeros of the padding for data.",
        ("LMMSE", "EP", "UnrolledEP", "Turbo", "DataAided", "Coherent"),
        lambda settings: settings["pilots"] == "ZeroPadded" and settings.get("pilot_every", 1) > 1,
    ),
    Correction(
        "it took a leading pilot and the known data for one instant.",
        ("Genie", "CRLB"),
        lambda settings: bool(settings.get("pilot_lead") and settings.get("method.knows_data")),
    ),
    Correction(
        "behind unsure symbols its rounds ended far short of convergence.",
        ("Turbo",),
        lambda settings: True,
    ),
    Correction(
        "the wiener inside it weighed the detected frame's coordinates wrongly.",
        ("DataAided",),
        lambda settings: settings.get("method.estimator.class") == "Wiener",
    ),
)
