site_name: smcvar
site_description: Particle filters and smoothers with Monte Carlo error bars from one run
theme:
  name: readthedocs
use_directory_urls: false
nav:
  - Getting started: index.md
  - Guides:
      - models.md
      - estimators.md
      - own-filter.md
      - smoothing.md
      - reliability.md
      - planning.md
  - Evidence:
      - accuracy.md
      - performance.md
      - experiments.md
  - Reference:
      - method.md
      - limits.md
      - api.md
      - contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: docs
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
