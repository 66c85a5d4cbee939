site_name: jaxgps
site_description: Causal dose-response curves for a continuous exposure
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Start: index.md
  - tutorial.md
  - estimands.md
  - methods.md
  - Recipes:
      - recipes/curves.md
      - recipes/survey.md
      - recipes/survival.md
      - recipes/other-outcomes.md
      - recipes/rates.md
      - recipes/case-control.md
      - recipes/missing-data.md
      - recipes/subgroups.md
      - recipes/mixtures.md
      - recipes/policies.md
      - recipes/poor-overlap.md
      - recipes/skewed-doses.md
      - recipes/hidden-confounding.md
      - recipes/figures-and-reports.md
      - recipes/command-line.md
      - recipes/own-equations.md
      - recipes/pure-jax.md
      - recipes/simulation.md
      - recipes/gpu-and-cluster.md
  - Reference:
      - reference.md
      - reference/fit.md
      - reference/results.md
      - reference/own-equations.md
      - reference/simulation.md
      - reference/formulas.md
      - reference/features.md
      - reference/files.md
      - reference/diagnostics.md
      - reference/compilation.md
      - reference/mathematics.md
      - reference/flexible.md
      - reference/many-levels.md
      - reference/stratified-variance.md
      - reference/translation.md
  - Evidence:
      - evidence/curves.md
      - evidence/sharp-curves.md
      - evidence/methods.md
      - evidence/studies.md
      - evidence/random-studies.md
      - evidence/paper.md
      - evidence/speed.md
  - release-notes.md
  - contributing.md
