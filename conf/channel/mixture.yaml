# Each frame from one of channel.channels=[veh_a,eva,…].
_target_: otfs_torch.fading.Mixture
channels: [veh_a, eva, epa, ped_a]
