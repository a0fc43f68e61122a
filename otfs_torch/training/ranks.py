"""Which process of a distributed training this is."""

import os

from otfs_torch.training.settings import Training


def launched_rank(training: Training) -> int | None:
    """This process's rank, if torchrun or srun started all the ranks."""
    processes = training.devices * training.nodes
    for rank, count in (("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_NTASKS")):
        if processes > 1 and rank in os.environ and os.environ.get(count) == str(processes):
            return int(os.environ[rank])
    if training.nodes > 1:
        raise ValueError(
            f"training.nodes={training.nodes} needs {processes} processes from torchrun or srun."
        )
    return None
