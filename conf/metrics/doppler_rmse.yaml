# The RMSE of the found paths' Dopplers, in hertz.
doppler_rmse:
  _target_: otfs_torch.metrics.DopplerRMSE
  gate: ${path_gate}
