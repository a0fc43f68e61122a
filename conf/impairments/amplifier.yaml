# Rapp's power amplifier.
amplifier:
  _target_: otfs_torch.impairments.Amplifier
  backoff_db: 6.0
