"""Checks that an estimator keeps the contract which boards and training rely on."""

from otfs_torch.testing.estimator_checks import check_estimator

__all__ = ["check_estimator"]
