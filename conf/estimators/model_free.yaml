# Reads the taps off the received pilot.
model_free:
  _target_: otfs_torch.estimators.ModelFree
