# Shipped, and trained on zak_hybrid with waveform.pulse=gaussian.
cnn_gaussian:
  _target_: otfs_torch.estimators.CNN
  checkpoint: cnn_gaussian
