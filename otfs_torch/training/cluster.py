"""Tells Lightning about ranks that srun started."""

import os

from lightning.pytorch.plugins.environments import SLURMEnvironment


class SrunStep(SLURMEnvironment):
    """Counts the tasks of the step, whatever its allocation has, and needs no --ntasks-per-node."""

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning refuses `srun -n 2`, although that says all that it needs."""

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`launched_rank` has checked them."""
