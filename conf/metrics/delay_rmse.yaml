# The RMSE of the found paths' delays, in seconds.
delay_rmse:
  _target_: otfs_torch.metrics.DelayRMSE
  gate: ${path_gate}
