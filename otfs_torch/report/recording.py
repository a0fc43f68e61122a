"""The page of a recording: its first frame, the paths found, and what they leave unexplained."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from otfs_torch.link.link import Link
from otfs_torch.recordings.findings import Findings
from otfs_torch.report import figures
from otfs_torch.report.about import about_link
from otfs_torch.report.page import embedded, render
from otfs_torch.report.tables import Table

_MOST_LISTED = 20


def _path_table(found: Findings) -> Table:
    antennas = ["Rx", "Tx"] * found.link.has_antennas
    rows = [
        [
            *((f"{value:.4g}", "") for value in (delay * 1e6, doppler)),
            (f"{20 * math.log10(math.hypot(real, imaginary)):.1f}", ""),
            (f"{math.degrees(math.atan2(imaginary, real)):.0f}", ""),
            *((str(index), "") for index in pair),
        ]
        for _, delay, doppler, real, imaginary, *pair in found.paths[:_MOST_LISTED]
    ]
    headings = ["Delay (µs)", "Doppler (Hz)", "Power (dB)", "Phase (°)", *antennas]
    return Table("The strongest paths of frame 0", headings, rows)


def write_recording_page(
    out: Path,
    file: Path,
    link: Link,
    received: np.ndarray,
    levels: pd.DataFrame,
    sources: Mapping[str, str],
    findings: Mapping[str, Findings],
) -> None:
    """`received` is the first frame's power [M, columns], and `sources` each level's origin."""
    grid, points = link.grid, link.layout.points
    first_bin = [-index for index in points[0]] if points else [0, 0]
    sections = []
    for index, (label, found) in enumerate(findings.items()):
        assert found.left is not None
        marks = (
            np.array([row[1:3] for row in found.paths[:_MOST_LISTED] if points]).reshape(-1, 2).T
        )
        marks = marks / np.array([[grid.delay_resolution], [link.waveform.doppler_resolution]])
        panels = {"received": received, "left unexplained": found.left}
        figure = figures.maps(panels, first_bin, marks, f"Frame 0, {label}")
        figure.set_size_inches(6.4, 4.4)
        sections.append(
            {
                "label": label,
                "unexplained": 10 * math.log10(max(float(np.median(found.unexplained)), 1e-12)),
                "files": found.written,
                "paths": _path_table(found) if found.paths else None,
                "figures": embedded([(f"frame_{index}", figure)], out),
            }
        )
    about = about_link(link, "") | {"Frames": str(len(levels))}
    del about["Channel"]
    about |= {name: f"{levels[name].median():.4g} ({origin})" for name, origin in sources.items()}
    render("recording.html", out / "report.html", title=file.name, about=about, sections=sections)
