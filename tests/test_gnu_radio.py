"""A transmit file through GNU Radio's channel model, where that is installed."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def python_with_gnu_radio():
    for python in (sys.executable, "/usr/bin/python3"):
        command = [python, "-c", "import gnuradio.channels"]
        if Path(python).exists() and not subprocess.run(command, capture_output=True).returncode:
            return python
    pytest.skip("GNU Radio is not installed. On Debian its package is gnuradio.")


@pytest.mark.parametrize("ratio", [1, 2, 4])
def test_no_bit_is_wrong_behind_gnu_radios_channel_model(command, ratio):
    python = python_with_gnu_radio()
    command(
        "generate", "+exp=zak_embedded waveform=prefixed preamble=true frames=8 transmit=s.cf32"
    )
    Path("played.cf32").write_bytes(Path("s.cf32").read_bytes() + bytes(8 * 1000))
    flowgraph = ROOT / "tests/radio/flowgraph.py"
    subprocess.run([python, flowgraph, "played.cf32", "heard.dat", str(ratio)], check=True)
    printed = command("estimate", "recording=heard.dat sent=s.cf32 sync=true out=o").out
    assert "BER 0: 0 of 14976" in printed
    assert pd.read_csv("o/levels.csv").frequency_offset_hz.sub(7e3).abs().max() < 50
