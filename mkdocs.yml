site_name: smcvar
site_description: Particle filters and smoothers with Monte Carlo error bars from one run
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched; Pygments colours the code instead
use_directory_urls: false
nav:
  - index.md
  - tutorial.md
  - Topics:
      - models.md
      - data.md
      - results.md
      - guide.md
      - smoothing.md
      - fitting.md
      - posterior.md
      - predictions.md
      - likelihoods.md
      - own-filter.md
      - libraries.md
      - reliability.md
      - estimators.md
      - alternatives.md
  - Evidence:
      - accuracy.md
      - performance.md
      - experiments.md
  - Reference:
      - method.md
      - limits.md
      - contributing.md
  - API:
      - api/filtering.md
      - api/smoothing.md
      - api/fitting.md
      - api/results.md
      - api/estimators.md
      - api/trackers.md
      - api/models.md
      - api/densities.md
      - api/checking.md
      - api/plots.md
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  theme/*.py
  __pycache__/
hooks:
  - docs/theme/mathml.py
  - docs/theme/parameters.py
extra_css:
  - theme/extra.css
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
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
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 100
            show_labels: false
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
