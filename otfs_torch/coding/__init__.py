"""Channel codes, for `Link(…, code=…)`."""

from otfs_torch.coding.ldpc import LDPC

__all__ = ["LDPC"]
