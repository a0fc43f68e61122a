# The receiver's I and Q differ in gain and phase.
iq_imbalance:
  _target_: otfs_torch.impairments.IQImbalance
  gain_db: 0.3
  phase_deg: 2.0
