"""Train a model and rank it: `python train.py +exp=zak_hybrid`."""

from otfs_torch.cli.main import train

if __name__ == "__main__":
    train()
