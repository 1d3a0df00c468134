site_name: pymc-quantile
hooks:
  - docs/hooks.py
exclude_docs: "*.py"
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - pyramids.md
      - coming-from.md
      - alternatives.md
  - Guide:
      - one-sample.md
      - tails.md
      - brackets.md
      - regression.md
      - formulas.md
      - groups-and-curves.md
      - effects.md
      - surveys.md
      - large-data.md
      - calibrate.md
      - composing.md
      - pooling.md
      - errors.md
      - choosing.md
      - ties.md
      - diagnostics.md
      - saving.md
  - Examples:
      - notebooks/engel.md
      - notebooks/growth_chart.md
      - notebooks/inequality.md
      - notebooks/treatment_effect.md
      - notebooks/pay_gap.md
      - notebooks/difference_in_differences.md
      - notebooks/survival_one_sample.md
      - notebooks/survival_regression.md
      - notebooks/inspections.md
      - notebooks/normal_centred.md
      - notebooks/pooled_groups.md
      - notebooks/random_intercepts.md
      - notebooks/varying_effects.md
      - notebooks/rainfall.md
      - notebooks/value_at_risk.md
      - notebooks/drifting_quantiles.md
      - notebooks/paper_figures.md
  - Reference:
      - api.md
      - input-and-limits.md
      - benchmarks.md
      - paper.md
      - references.md
      - glossary.md
      - architecture.md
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
            inherited_members: true
            show_source: false
            heading_level: 3
            filters: ["!^_"]
