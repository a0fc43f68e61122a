"""Weights & Biases. Whatever goes wrong there, the run goes on."""

import netrc
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

MODES = ("offline", "online", "disabled")


def _has_login() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        return any("wandb" in host for host in netrc.netrc(os.environ.get("NETRC")).hosts)
    except (OSError, netrc.NetrcParseError):
        return False


class Tracker:
    """One W&B run with its files under `out`. `settings` has `mode`, `project` and `entity`."""

    def __init__(
        self, settings: Mapping[str, Any], out: Path, name: str, config: Mapping[str, Any]
    ) -> None:
        self._run: Any = None
        self._logged_step = -1
        mode = settings["mode"]
        if mode == "disabled":
            return
        if mode == "online" and not _has_login():
            print(
                "W&B has no login, so this run is kept offline. See `wandb sync`.", file=sys.stderr
            )
            mode = "offline"
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        with self._guarded():
            import wandb  # slow to import

            self._run = wandb.init(
                project=settings["project"],
                entity=settings["entity"],
                name=name,
                dir=out,
                mode=mode,
                config=dict(config),
                reinit="create_new",
                settings=wandb.Settings(silent=True, console="off", init_timeout=30),
            )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = " ".join(str(error).split())[:200]
            print(f"W&B failed ({reason}). The local files are not affected.", file=sys.stderr)

    def log_training(self, history: list[dict[str, float]]) -> None:
        """Send the entries of a training curve that have not been sent yet."""
        fresh = [entry for entry in history if entry["step"] > self._logged_step]
        if self._run is None or not fresh:
            return
        self._logged_step = int(fresh[-1]["step"])
        with self._guarded():
            for entry in fresh:
                values = {
                    f"training/{name}": v for name, v in entry.items() if name != "step" and v == v
                }
                self._run.log(values, step=int(entry["step"]))

    def log_board(self, results: pd.DataFrame, figures: Path) -> None:
        """Send the leaderboard as a table, and every figure."""
        if self._run is None:
            return
        with self._guarded():
            import wandb

            rows = results.astype(object).where(results.notna(), None).to_numpy().tolist()
            table = wandb.Table(columns=list(results.columns), data=rows)
            images = {f"figures/{png.stem}": wandb.Image(str(png)) for png in figures.glob("*.png")}
            self._run.log({"leaderboard": table, **images})

    def close(self) -> None:
        """End the run, so that the next one in this process starts afresh."""
        if self._run is not None:
            with self._guarded():
                self._run.finish()
