"""A link in words, for the top of a page."""

from otfs_torch.link.link import Link


def _hertz(value: float) -> str:
    return f"{value / 1e3:g} kHz" if value >= 1e3 else f"{value:g} Hz"


def _seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value >= 1e-3 else f"{value * 1e6:.3g} µs"


def about_link(link: Link, channel: str) -> dict[str, str]:
    """A link under headings, with the grid's resolution beside the channel's spread."""
    grid, spread, layout = link.grid, link.spread, link.layout
    step = link.waveform.doppler_resolution
    width = spread.max_doppler - spread.min_doppler

    def unresolved(bins: float, axis: str) -> str:
        return f"; under one bin, so the grid does not resolve paths in {axis}" if bins < 1 else ""

    pilots = type(link.pilots).__name__.lower()
    if layout.shares_frame and layout.points:
        guard = ~layout.data_mask
        pilots += f", in a guard of {int(guard.any(1).sum())} × {int(guard.any(0).sum())} bins"
    elif layout.in_time_frequency:
        pilots += f" of {layout.waveform.grid.doppler_bins} symbols"
    parts = [repr(link.waveform), f"{link.constellation.order}-QAM"]
    if link.has_antennas:
        parts.append(f"{link.tx_antennas} transmit and {link.rx_antennas} receive antennas")
    if link.code:
        parts.append(f"{link.code.rate:g}-rate {type(link.code).__name__} code")
    return {
        "Link": ", ".join(parts),
        "Grid": f"{grid.delay_bins} × {grid.doppler_bins} at {_hertz(grid.spacing)}",
        "Pilots": f"{pilots}; overhead {link.overhead:.1%}",
        "Channel": channel,
        "Delay": f"resolution {_seconds(grid.delay_resolution)}, spread "
        f"{_seconds(link.max_delay)} ({spread.max_delay:.2f} bins)"
        + unresolved(spread.max_delay, "delay"),
        "Doppler": f"resolution {step:.4g} Hz, spread "
        f"{width * step:.4g} Hz ({width:.2f} bins)" + unresolved(width, "Doppler"),
    }
