site_name: georddjax
site_description: Causal inference at geographic borders, in JAX
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Getting started:
      - Tutorial for applied researchers: tutorial.md
      - Tutorial for JAX users: tutorial-jax.md
      - Coming from rdrobust, rd2d or fixest: migrating.md
  - How to:
      - Run an analysis from files: files.md
      - Use rasters: rasters.md
      - Check an estimate: checks.md
      - Compare methods: comparing.md
      - Calibrate the methods on your map: calibrating.md
      - Make tables and figures: tables.md
      - Use fuzzy designs, clusters or fixed effects: designs.md
      - Analyse binary outcomes and counts: outcomes.md
      - Compare before and after: periods.md
      - Estimate at many borders: borders.md
      - Compose with JAX: composing.md
      - Troubleshoot: troubleshooting.md
  - Methods:
      - The robust estimate: robust.md
      - Error rates: error-rates.md
      - The method of Rischard et al.: method.md
      - Spillovers: spillovers.md
      - Varying coefficients: varying-coefficients.md
  - Reference:
      - API reference: api.md
      - File formats and limits: formats.md
      - Which rows are used: rows.md
      - Published results: published.md
      - Performance: performance.md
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
