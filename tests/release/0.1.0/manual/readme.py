import otfs_torch as ot

channel = ot.fading.DelayProfile("veh_a", max_doppler=815.0)
waveform = ot.waveforms.Zak(ot.Grid(delay_bins=64, doppler_bins=24, spacing=15e3))
link = ot.Link(waveform, ot.pilots.Exclusive(), channel.max_delay, channel.max_doppler)
frames = ot.Simulator(link, channel, seed=0).draw(32)
seen = frames.observe(pilot_snr_db=20, data_snr_db=15)
estimate = ot.estimators.Newton(link)(seen)
bits = ot.detectors.LMMSE(link)(estimate, seen).bits
print(10 * frames.nmse(estimate).mean().log10(), (bits != frames.bits[:, 0]).float().mean())
