# M-MLE with a stop that follows the noise.
mmle_tuned:
  _target_: otfs_torch.estimators.MMLE
  noise_stop: 6.0
  tolerance: 1.0e-5
