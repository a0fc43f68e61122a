# Four convolutions that clean the image of taps; model.size=paper for the paper's.
name: cnn
_target_: otfs_torch.estimators.CNN
