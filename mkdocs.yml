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
  - Tutorial: index.md
  - The link:
      - Conventions: conventions.md
      - Waveforms and channels: links.md
      - Which waveform: waveforms.md
      - A radio's faults: impairments.md
      - Time: time.md
      - Path tables: path-tables.md
      - Recordings: recordings.md
  - Methods:
      - Estimators: estimators.md
      - Shipped models: models.md
      - Training: training.md
      - Throughput: throughput.md
      - Your own method: your-own.md
  - Running:
      - Commands and W&B: running.md
      - Clusters: clusters.md
      - Settings: settings.md
      - File formats: formats.md
      - Saved frames: saved-frames.md
  - Results:
      - Leaderboard: leaderboard.md
      - The five papers: papers.md
      - Performance: performance.md
  - Contributing:
      - Architecture: architecture.md
