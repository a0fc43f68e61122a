# Oracle: the true paths through the squint paper's (31) or (37).
closed_form:
  _target_: otfs_torch.benchmark.ClosedForm
