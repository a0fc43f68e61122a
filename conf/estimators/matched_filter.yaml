# The image of taps that cnn cleans, on any pilot.
matched_filter:
  _target_: otfs_torch.estimators.MatchedFilter
