# Attention over the delay-Doppler lattice gives the variances of an MMSE solve.
name: transformer
_target_: otfs_torch.estimators.Transformer
