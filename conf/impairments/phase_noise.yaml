# Wiener phase noise of a linewidth in hertz, or TR 38.803's at a carrier.
phase_noise:
  _target_: otfs_torch.impairments.PhaseNoise
  linewidth: 2.0
