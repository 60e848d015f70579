site_name: bwald_stream
site_description: A streaming Bayesian Wald test for MCMC, which knows when to stop

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guide:
      - Reference: reference.md
      - Beyond the verdict: answers.md
      - Summaries: summaries.md
      - Problems: problems.md
      - Hypotheses: hypotheses.md
      - Draws and tables: draws.md
      - Weighted draws: weights.md
      - Robust tests: robust.md
      - Fewer draws: fewer-draws.md
      - Samplers: samplers.md
      - Recipes: recipes.md
      - The command: command.md
      - Checkpoints: checkpoints.md
  - API: api.md
  - Background:
      - Method: method.md
      - Thresholds: thresholds.md
      - Calibration: calibration.md
      - Performance: performance.md
      - The paper's studies: paper.md
      - Development: development.md

validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # so that a page asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            show_overloads: false
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
