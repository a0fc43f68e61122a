# Paths on whole and half bins, by energy.
model_dependent:
  _target_: otfs_torch.estimators.ModelDependent
