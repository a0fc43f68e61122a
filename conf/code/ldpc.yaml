# The 5G LDPC code at code.rate=0.5. It needs the extra "coding".
_target_: otfs_torch.coding.LDPC
rate: 0.5
