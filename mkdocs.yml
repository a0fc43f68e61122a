site_name: otfs-torch
site_description: Channel estimation for OTFS in PyTorch
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [docs/generated_pages.py]
exclude_docs: "*.py\n__pycache__/"

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the network
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_", "^__call__$"]
            docstring_options: {warnings: false}

nav:
  - Start:
      - Tutorial: index.md
      - Conventions: conventions.md
  - Enter the benchmark:
      - The benchmark: benchmark.md
      - Leaderboard: leaderboard.md
  - Compare methods:
      - Commands, figures and W&B: running.md
      - Estimators: estimators.md
      - The joint receiver: joint.md
      - Shipped models: models.md
      - Throughput: throughput.md
      - Comparing detectors: detection.md
      - Clusters: clusters.md
  - Build a method:
      - Your own method: your-own.md
      - Training: training.md
  - Set up a link:
      - Waveforms and channels: links.md
      - Which waveform: waveforms.md
      - A radio's faults: impairments.md
      - Time: time.md
  - Bring your data:
      - Path tables: path-tables.md
      - Sampled responses: responses.md
      - Recordings: recordings.md
      - Saved frames: saved-frames.md
  - Check our claims:
      - The five papers: papers.md
      - Performance: performance.md
  - Look something up:
      - Settings: settings.md
      - File formats: formats.md
      - Architecture: architecture.md
