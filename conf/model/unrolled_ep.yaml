# A detector: ep with learned rounds, trained behind estimated channels.
name: unrolled_ep
_target_: otfs_torch.detectors.UnrolledEP
