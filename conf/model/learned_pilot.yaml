# The pilot and its share of the energy, behind wiener or any model._target_.
name: learned_pilot
_target_: otfs_torch.estimators.Wiener
learned_pilot:
  shape: true
  share: auto
