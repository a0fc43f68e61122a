# A converter of so many bits on I and on Q.
adc:
  _target_: otfs_torch.impairments.ADC
  bits: 8
