# One tap for each time-frequency bin; exact on waveform=ideal.
tf_lmmse:
  _target_: otfs_torch.detectors.TFLMMSE
