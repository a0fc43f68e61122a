"""The configs on offer, read without importing Hydra or torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the configs inside the package; a checkout keeps them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = {
    "exp": "Experiments (+exp=NAME)",
    "estimators": "Estimators (estimators=[NAME,NAME])",
    "model": "Learned estimators (model=NAME)",
    "detectors": "Detectors (detectors=[NAME])",
    "waveform": "Waveforms (waveform=NAME)",
    "channel": "Channels (channel=NAME)",
    "pilots": "Pilot layouts (pilots=NAME)",
    "code": "Channel codes (code=NAME)",
    "scheme": "The sides of otfs_vs_ofdm (scheme=NAME)",
    "tuned": "Tuned options (tuned=NAME)",
}


def options(group: str, extra: Sequence[Path] = ()) -> dict[str, Path]:
    """Each config of `group` by name, the shipped ones and those in the `extra` folders."""
    files = (file for folder in (*extra, CONF) for file in sorted((folder / group).glob("*.yaml")))
    return {file.stem: file for file in files}


def config_of(group: str, name: str) -> dict[str, Any]:
    """The `_target_` and options of one of `group`'s configs."""
    import yaml  # `--help` does without

    found: Any = yaml.safe_load(options(group)[name].read_text("utf-8")) or {}
    return found.get(name, found)


def summary(file: Path) -> str:
    """A config's first comment."""
    lines = file.read_text("utf-8-sig", errors="replace").splitlines()
    comments = (
        line[1:].strip() for line in lines if line.startswith("#") and "@package" not in line
    )
    return next(comments, "")


def help_text(command: str, purpose: str, extra: Sequence[Path]) -> str:
    """What `--help` prints."""
    lines = [
        f"usage: otfs-{command} +exp=NAME [SETTING=VALUE ...] [--config-dir DIR] [--multirun]",
        "",
        purpose,
        "",
        "Common settings: out=DIR seed=0 frames=512 pilot_snr_db=[0,10] data_snr_db=[15]",
        "  grid.delay_bins=128 estimators.sbl.iterations=50 wandb.mode=online",
        "Add --cfg job to see every setting.",
    ]
    for group, heading in GROUPS.items():
        lines += ["", heading]
        lines += [f"  {name:<21}{summary(file)}" for name, file in options(group, extra).items()]
    return "\n".join(lines)
