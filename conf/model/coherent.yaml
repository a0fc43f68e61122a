# model.estimator and model.detector as one receiver, trained together.
name: coherent
_target_: otfs_torch.receivers.Coherent
