# Shipped: wiener behind the pilot that was learned on pilot_design's link.
learned_pilot:
  _target_: otfs_torch.estimators.Wiener
  checkpoint: learned_pilot
