# Learned, for every link: weighs sparse and diffuse explanations of each frame.
fusion:
  _target_: otfs_torch.estimators.Fusion
