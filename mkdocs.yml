site_name: pymc-quantile
nav:
  - index.md
  - one-sample.md
  - regression.md
  - choosing.md
  - ties.md
  - composing.md
  - diagnostics.md
  - coming-from.md
  - input-and-limits.md
  - large-data.md
  - saving.md
  - paper.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
