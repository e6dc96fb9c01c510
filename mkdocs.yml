site_name: georddjax
site_description: Causal inference at geographic borders, in JAX
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Files and the command line: files.md
  - Which rows are used: rows.md
  - The robust estimate: robust.md
  - Checking the estimate: checks.md
  - Comparing methods: comparing.md
  - Tables and figures: tables.md
  - Fuzzy designs, clusters and fixed effects: designs.md
  - Yes-or-no outcomes and counts: outcomes.md
  - Before and after, and sorting: periods.md
  - Many borders: borders.md
  - Composing with JAX: composing.md
  - The papers' method: method.md
  - Its estimands and checks: estimands.md
  - Large data: large-data.md
  - Spillovers: spillovers.md
  - Varying coefficients: varying-coefficients.md
  - Published results: published.md
  - Performance: performance.md
  - NaNs and float32: troubleshooting.md
  - API reference: api.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warnings: false
