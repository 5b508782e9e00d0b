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
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - A pump station: tutorial.md
  - How-to guides:
      - switching.md
      - troubleshooting.md
      - log.md
      - models.md
      - idaes.md
      - disjunctions.md
      - dynamic-models.md
      - black-boxes.md
      - uncertainty.md
      - pareto.md
      - population-balances.md
      - parallel.md
      - checkpoints.md
      - solving-again.md
      - comparing.md
      - plots.md
      - other-tools.md
  - Reference:
      - options.md
      - results.md
      - command-line.md
      - api.md
      - limits.md
      - glossary.md
      - benchmarks.md
      - Benchmarks in detail:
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
  - Explanation:
      - how-it-works.md
      - choosing.md
      - bounds.md
      - tolerances.md
      - methods.md
      - architecture.md
