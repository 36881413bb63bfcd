# `make docs` builds the manual in site/. The pages load nothing from the network.
site_name: glarp-dask
use_directory_urls: false  # so that the site also opens from a disk, without a server
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: mkdocs
  highlightjs: false  # it would be fetched from another host
  navigation_depth: 3
markdown_extensions:
  - toc: {permalink: true}
# `--strict` makes each of these warnings an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - Who prompts whom: tutorials/counts.md
      - A weekly round: tutorials/weekly.md
      - Networks in a scan: tutorials/fmri.md
      - A cohort of scans: tutorials/cohort.md
      - Extremes at stations: tutorials/extremes.md
  - Data:
      - reading.md
      - calendars.md
      - scans.md
      - grids.md
      - preparation.md
      - catalog.md
  - Models:
      - models.md
      - classical.md
      - Forecasting with Auto: auto.md
      - graphs.md
      - Sparse networks: glarp.md
      - events.md
      - panels.md
      - hidden-drivers.md
      - Networks in a scan: lds.md
      - extremes.md
      - fields.md
  - Results:
      - reports.md
      - edge-tests.md
      - same-step.md
      - group-tests.md
      - backtests.md
      - totals.md
      - planning.md
  - Running:
      - weekly.md
      - pipelines.md
      - clusters.md
      - sizing.md
  - Reference:
      - Options and rules: reference.md
      - api.md
      - accuracy.md
      - speed.md
      - architecture.md
      - Extending: extending.md
