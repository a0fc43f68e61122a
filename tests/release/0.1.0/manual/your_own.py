import otfs_torch as ot

channel = ot.fading.DelayProfile("eva", speed_kmh=120)
waveform = ot.waveforms.DZT(ot.Grid(32, 16, 15e3))
link = ot.Link(waveform, ot.pilots.Embedded(), channel.max_delay, channel.max_doppler)
rows = [ot.estimators.SBL(link), ot.estimators.Newton(link), ot.benchmark.CRLB(link)]
results = ot.benchmark.sweep(ot.Simulator(link, channel), rows, pilot_snr_db=[10, 20], frames=32)
print(results[["estimator", "pilot_snr_db", "nmse_db"]])
