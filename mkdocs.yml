site_name: pyomo_acp
theme:
  name: readthedocs
extra_css: [style.css]
use_directory_urls: false # so that the built pages also open from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: /scripts/
hooks: [docs/scripts/sources.py]

nav:
  - Home: index.md
  - Start:
      - switching.md
      - choosing.md
      - limits.md
  - Kinds of model:
      - models.md
      - idaes.md
      - disjunctions.md
      - dynamic-models.md
      - black-boxes.md
      - uncertainty.md
      - pareto.md
      - population-balances.md
  - Long runs:
      - parallel.md
      - checkpoints.md
      - solving-again.md
  - Tools:
      - comparing.md
      - command-line.md
      - plots.md
      - other-tools.md
  - Reference:
      - options.md
      - results.md
      - bounds.md
      - tolerances.md
      - methods.md
      - architecture.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/minlplib.md
      - benchmarks/easy-models.md
      - benchmarks/correctness.md
      - benchmarks/flowsheets.md
      - benchmarks/methods.md
      - benchmarks/speed.md
      - benchmarks/dynamic-models.md
      - benchmarks/black-boxes.md
      - benchmarks/uncertainty.md
      - benchmarks/pareto.md
      - benchmarks/population-balances.md
