"""Which process of a distributed training this is."""

import os

from otfs_torch.training.settings import Training


def _launched() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if torchrun or srun started them."""
    environment = os.environ
    if "RANK" in environment and "WORLD_SIZE" in environment:
        return int(environment["RANK"]), int(environment["WORLD_SIZE"])
    # sbatch also sets SLURM_NTASKS and SLURM_PROCID, for a script that it runs only once.
    if "SLURM_STEP_NUM_TASKS" in environment and "SLURM_PROCID" in environment:
        return int(environment["SLURM_PROCID"]), int(environment["SLURM_STEP_NUM_TASKS"])
    return None


def launched_rank(training: Training) -> int | None:
    """This process's rank, if a launcher started all the ranks."""
    processes, (rank, count) = training.devices * training.nodes, _launched() or (0, 1)
    if count > 1 and count != processes:
        raise ValueError(
            f"{count} processes were started, but training.devices={training.devices} on "
            f"training.nodes={training.nodes} makes {processes}. Make them equal."
        )
    if training.nodes > 1 and count == 1:
        raise ValueError(
            f"training.nodes={training.nodes} needs {processes} processes from torchrun or srun."
        )
    return rank if count > 1 else None
