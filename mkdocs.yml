site_name: lagwise
strict: true
# The pages open from the disk, with no server.
use_directory_urls: false
hooks: [scripts/docs_home.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's own fonts come from the web
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as on GitHub, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-file.md
      - Many products: tutorials/many-products.md
      - Monthly and regional totals: tutorials/totals.md
      - tutorials/planners-week.md
      - tutorials/day-ahead.md
      - Your own network: tutorials/own-network.md
  - Using lagwise:
      - Data: data.md
      - Histories: histories.md
      - New rows: updating.md
      - Totals: totals.md
      - Decisions: decisions.md
      - Commands: configuration.md
      - Python: python.md
      - Other models: members.md
      - lightning.md
      - frameworks.md
      - The report: report.md
      - Large tables, sweeps and clusters: scaling.md
      - model-file.md
      - CHANGELOG.md
  - How it works:
      - methods.md
      - Intervals: intervals.md
      - selectors.md
      - models.md
      - features.md
      - metrics.md
      - architecture.md
  - Evidence:
      - benchmarks.md
      - reproductions.md
  - API:
      - api/lagwise.md
      - api/lightning.md
      - api/selection.md
      - api/models.md
      - api/features.md
      - api/optim.md
      - api/evaluation.md
