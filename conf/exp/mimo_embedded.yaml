# @package _global_
# mimo_rg's baseline: one embedded pilot an antenna, with the energy of its pilot block.
defaults:
  - mimo_rg
  - _self_
  - override /pilots: embedded_box
  - override /estimators: [threshold, rg_omp, rg_bl, fusion, perfect, genie_pilot, genie_angles, genie]
  - override /tuned: mimo_embedded

name: mimo_embedded
pilot_snr_db: null
pilot_peak_snr_db: [20.08, 28.08, 36.08]  # -4, 4 and 12 dB on the block's 256 samples
