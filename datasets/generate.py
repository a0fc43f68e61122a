"""Write frames to a file: `python datasets/generate.py +exp=zak_hybrid`."""

from otfs_torch.cli.main import generate

if __name__ == "__main__":
    generate()
