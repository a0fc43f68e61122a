# One tap for each time-frequency bin; exact on waveform=ideal, and OFDM's usual receiver.
tf_lmmse:
  _target_: otfs_torch.detectors.TFLMMSE
