"""Sends a file through GNU Radio's channel model: `flowgraph.py SENT HEARD RATIO`.

It runs under the Python that has GNU Radio, and so uses nothing of this package.
"""

import sys

from gnuradio import blocks, channels, gr
from gnuradio import filter as filters

sent, heard, ratio = sys.argv[1], sys.argv[2], int(sys.argv[3])
RATE = 960e3
graph = gr.top_block()
steps = [blocks.file_source(gr.sizeof_gr_complex, sent), blocks.delay(gr.sizeof_gr_complex, 501)]
if ratio > 1:
    # The signal fills its band, which the resampler's own filter would cut into.
    taps = filters.firdes.low_pass(ratio, ratio * RATE, RATE / 2, 0.02 * RATE)
    steps.append(filters.rational_resampler_ccf(ratio, 1, taps))
steps += [
    channels.channel_model(
        noise_voltage=0.002 * ratio**0.5,
        frequency_offset=7e3 / (ratio * RATE),
        epsilon=1 + 5e-6 * (ratio > 1),
        taps=[1, 0.5j, 0.3],
        noise_seed=1,
    ),
    blocks.file_meta_sink(gr.sizeof_gr_complex, heard, ratio * RATE),
]
graph.connect(*steps)
graph.run()
steps[-1].close()
