"""Hands a command line to Hydra, and words Hydra's complaints briefly."""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from otfs_torch.benchmark.experiments.settings import COMPONENTS, Settings, defaults
from otfs_torch.cli.errors import UsageError, checking
from otfs_torch.cli.process import import_for_good, keep_freed_memory
from otfs_torch.cli.report import merge_folders
from otfs_torch.runtime.catalog import CONF, GROUPS, options
from otfs_torch.runtime.checks import suggest

_FLAGS_WITH_VALUES = (
    *("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp", "--package", "-p"),
    *("--cfg", "-c", "--info", "-i", "--experimental-rerun"),
)
_KEY = re.compile(r"([A-Za-z_][^=@]*)=")


def forgiving(argument: str) -> str:
    """Add the plus signs that Hydra wants for a key which no file lists.

    A component's options are checked against its class instead, and other keys against the base
    config, so that a mistyped key gets a suggestion.
    """
    match = _KEY.match(argument)
    if not match or match[1].startswith("hydra"):
        return argument
    if match[1] == "exp":
        return f"+{argument}"
    return argument if match[1] in GROUPS else f"++{argument}"


def quoted(argument: str) -> str:
    """Quote the values that Hydra's grammar refuses for their letters or spaces alone."""
    key, mark, value = argument.partition("=")
    if not mark or argument.startswith("-") or re.search("['\"]", value):
        return argument

    def quote(part: re.Match[str]) -> str:
        return part[0] if part[0].isascii() else f"'{part[0]}'"

    return key + mark + re.sub(r"[^\[\]{},]+", quote, value)


def in_hydras_order(words: Sequence[str]) -> list[str]:
    """Hydra's parser wants all overrides side by side, so its flags go last."""
    flags, overrides = [], []
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-") or before in _FLAGS_WITH_VALUES:
            flags.append(word)
        else:
            overrides.append(quoted(forgiving(word)))
    return [*overrides, *flags]


def _delay_bins(bins: float, *, _root_: DictConfig) -> float:
    size = _root_.grid.delay_bins * _root_.grid.spacing
    return bins / size if size else 0.0


def settings_of(config: DictConfig, overrides: Sequence[str]) -> Settings:
    """A composed config as checked, plain values."""
    OmegaConf.register_new_resolver("delay_bins", _delay_bins, replace=True)
    values: Any = OmegaConf.to_container(config, resolve=True)
    typed = {override.lstrip("+~").partition("=")[0] for override in overrides}
    with checking():
        return Settings(values, typed)


def compose(overrides: Sequence[str]) -> Settings:
    """The settings that a command line of these overrides would give."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return settings_of(hydra.compose("config", in_hydras_order(overrides)), overrides)


def _job_name(run: Any) -> str:
    """A multirun job's number, and its values of the swept settings."""
    typed = [word for word in sys.argv[1:] if _KEY.search(word) and not word.startswith("-")]
    swept = {key.lstrip("+") for key in run.sweeper.get("params") or ()}
    with suppress(HydraException):  # a launcher's process has other arguments
        parsed = OverridesParser.create().parse_overrides(typed)
        swept |= {override.key_or_group for override in parsed if override.is_sweep_override()}
    own = (override.lstrip("+") for override in run.overrides.task)
    return " ".join([str(run.job.num), *(x for x in own if x.partition("=")[0] in swept)])


def _job(command: str, config: DictConfig, import_path: list[str]) -> None:
    """One job, which a launcher may run in another process."""
    keep_freed_memory()
    sys.path += [folder for folder in import_path if folder not in sys.path]
    run = HydraConfig.get()
    settings = settings_of(config, run.overrides.task)
    if run.mode == RunMode.MULTIRUN:
        settings.values["out"] = run.runtime.output_dir
        settings.job = _job_name(run)
    elif run.run.dir != "." and not settings.was_typed("out"):
        settings.values["out"] = run.runtime.output_dir
        settings.typed.add("out")
    getattr(import_for_good(f"otfs_torch.cli.{command}"), command)(settings)


class NoteSweep(Callback):
    """Notes a multirun's folder in the process that started it, wherever the jobs ran."""

    to_merge: Path | None = None

    def on_multirun_end(self, config: DictConfig, **others: Any) -> None:
        NoteSweep.to_merge = Path(config.hydra.sweep.dir).absolute() if config.merge else None


def _explain(error: Exception, folders: Sequence[Path]) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        known = options(group, folders) if group in GROUPS else error.options or []
        return f"{group}={name} is unknown. {suggest(name, known)}"
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override} cannot be read. Write SETTING=VALUE, and put quotes around a value "
            "that holds =, ~ or spaces, as in \"checkpoints=['a=1/model.ckpt']\"."
        )
    if found := re.search(r"Could not (?:override|append to config|delete).*?'\+*([^'=]+)", text):
        return f"{found[1]} is not a setting here. {suggest(found[1], [*defaults(), *COMPONENTS])}"
    if text.startswith("Ambiguous value"):
        argument = text.splitlines()[0].partition("argument ")[2].replace("++", "")
        return f"{argument} has several values. Put them in [brackets], or add --multirun."
    return " ".join(" ".join(text.splitlines()[:2]).split())


def launch(command: str, folders: Sequence[Path]) -> None:
    """Run `command` on this process's arguments."""
    sys.argv[1:] = in_hydras_order(sys.argv[1:])
    keys = {word.lstrip("+").partition("=")[0] for word in sys.argv[1:]}
    if {"out", "hydra.run.dir"} <= keys:
        raise UsageError("out and hydra.run.dir both name the run's folder. Give one of them.")
    for folder in folders:
        if not folder.is_dir():
            raise UsageError(f"--config-dir {folder} does not exist. Name a folder of configs.")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach this function, not Hydra's printer
    OmegaConf.register_new_resolver("delay_bins", _delay_bins, replace=True)
    import_path = list(sys.path)

    errors: list[Exception] = []
    NoteSweep.to_merge = None

    def job(config: DictConfig) -> None:
        try:
            _job(command, config, import_path)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            errors.append(error)  # Hydra would print a line of its own, to say which job failed

    job.__name__ = command
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
        if errors:
            raise errors[0]
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise UsageError(_explain(error, folders)) from None
    except TypeError as error:
        if errors or not (index := re.fullmatch(r"Index '(.*)' \(str\) is not an int", str(error))):
            raise
        word = next(x.lstrip("+") for x in sys.argv[1:] if f".{index[1]}." in x)
        raise UsageError(
            f"{word} reaches into a list by a name. Give the list's entry in full, as in "
            f"{word.partition(f'.{index[1]}.')[0]}=[{{_target_:{index[1]},OPTION:VALUE}}]."
        ) from None
    if (sweep := NoteSweep.to_merge) and command in ("train", "evaluate"):
        merge_folders([sweep], sweep)
