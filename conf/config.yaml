# Every setting. A component's options are those of its class: waveform.pulse=gaussian.
defaults:
  - _self_
  - waveform: zak
  - channel: veh_a
  - pilots: exclusive
  - code: none
  - estimators: [hybrid, sbl, newton, perfect]
  - tuned: none
  - detectors: [lmmse]
  - model: unrolled_sbl
  - impairments: []
  - metrics: []
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: otfs
out: runs/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
seed: 0

# The link
grid:
  delay_bins: 64
  doppler_bins: 24
  spacing: 15.0e+3        # Hz
qam: 4
tx_antennas: 1
rx_antennas: 1
antenna_gains: independent  # or array
whole_bins: none          # or delay, doppler, both: round the paths to whole bins
squint_carrier: null      # Hz, for waveform=ideal and sampled
link:                     # the spread that both ends allow for, where it is not the channel's own
  max_delay: null         # s
  max_doppler: null       # Hz
  min_doppler: null       # Hz
receiver:                 # what the receiver alone assumes; guards and prefixes stay as they are
  max_delay: null         # s
  max_doppler: null       # Hz
  min_doppler: null       # Hz
  noise: known            # or estimated: read noise and distortion off each frame
  noise_error_db: 0.0     # overstate the noise by this much
severity: 0               # 0, 1 or 2, for fault=NAME

# Time
pilot_lead: 0             # send a separate pilot this many frames before its data
sequence: 1               # so many frames in a row are one channel that goes on
pilot_every: 1            # only every so many of them have a pilot

# The board
frames: 512
pilot_snr_db: null        # one of these three; without any, [0, 10, 20, 30] here
pilot_to_data_db: null
pilot_peak_snr_db: null
data_snr_db: [15]
precision: null           # stop a point once its interval is within this share of it, such as 0.1
screening: false          # choose each frame from 100 channels, or this many, for low error rates
rate: true                # score the achievable rate too, which can take a second detection
path_gate: 0.5            # bins, within which the path metrics count a path as found
tuning: null              # options by config name, for each row that names it; from tuned=NAME
checkpoints: []
unseen: true              # also test trained models on another channel family and at other SNRs
split: test               # or validation, for tuning
dataset: null             # an HDF5 file from otfs-generate, in place of the stream
merge: false              # after a --multirun, draw all its jobs on one page
pieces: 1                 # cut the frames into this many jobs,
piece: 0                  # and run this one

# The machine
device: cpu
dtype: complex64
workers: null             # by default one a core
batch_size: null          # by default from memory_mb
memory_mb: 512            # for each worker

start_from: null          # a checkpoint, or a shipped model's name, for training to go on from
frozen:                   # the parts around the one that is trained, by their configs' names
  estimator: null         # before a detector; by default newton
  detector: null          # for a loss on the bits; by default lmmse
training:                 # a model's own recipe replaces these, unless they are typed
  steps: 1200
  batch_size: 32
  learning_rate: 8.0e-3
  loss: nmse              # or bits, rate
  pilot_snr_db: [-2, 32]
  data_snr_db: [10, 20]
  validation_frames: 128
  validate_every: 100
  devices: 1
  nodes: 1
  loader_workers: 0

wandb:
  mode: offline           # or online, disabled
  project: otfs-torch
  entity: null

# otfs-generate
file: null                # .h5, .npz or .mat; by default frames.h5 in out, or out if it ends so
with_training: false      # also save the frames that training would draw
transmit: null            # write frames to send to this file instead
domain: delay_doppler     # or time, for transmit
preamble: false           # lead each frame to send with one; for otfs-estimate, the frames have one
peak: auto                # scale what is sent to this peak; auto is 0.7 for SigMF and headerless files

# otfs-estimate
recording: null
sent: null                # the transmit file, for its link and its bits
sync: false               # search a capture for frames, and undo timing, frequency offset and DC
frequency_offset: null    # Hz, around which to search, where the radio was tuned beside the signal
swap_iq: null             # whether I and Q are swapped; with a preamble that is found out
start: null               # the first sample to use,
length: null              # and how many
sample_rate: null         # Hz, where the file does not say
datatype: null            # of a headerless file: cf32, cf64, ci16, ci8 or cu8
variable: null            # the array to read, if it is not "received"; a.b in a struct; [I,Q]
axes: null                # such as [frame, delay, doppler], where the shape leaves them in doubt
prefix: null              # samples of cyclic prefix before each frame in time
noise_var: null
pilot_energy: null

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  callbacks:
    merge:
      _target_: otfs_torch.cli.launch.NoteSweep
