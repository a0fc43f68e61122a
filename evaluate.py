"""Rank estimators and checkpoints: `python evaluate.py +exp=zak_hybrid`."""

from otfs_torch.cli.main import evaluate

if __name__ == "__main__":
    evaluate()
