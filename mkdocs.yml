site_name: pipecalib
site_description: Fit pipe-friction formulas to measurements, with honest uncertainties
use_directory_urls: false
hooks: [docs/build_site.py]
extra_css: [site.css]
exclude_docs: |
  /build_site.py
  /images/draw.py
  __pycache__/

theme:
  name: material
  font: false  # so that the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections, navigation.top, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/build_site.py:RuntimeDocstrings"]
            docstring_section_style: list
            # The types stand in the signatures, and a result is described in one paragraph.
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Glossary: glossary.md
  - Pipes:
      - Reading files: reading-files.md
      - Calibrating a pipe: calibrating.md
      - A station's log: logs.md
      - Many pipes: fleets.md
      - Joint fits: joint-fits.md
      - Slow flows, and beyond: regimes.md
      - Roughness over time: ageing.md
      - The app: app.md
  - Using a fit:
      - Verdicts and warnings: verdicts.md
      - Uncertainty: uncertainty.md
      - Pipelines: pipelines.md
      - Fit files and prediction: fit-files.md
  - Networks:
      - Calibrating a network: networks.md
      - Network logs: network-logs.md
      - The method: network-method.md
  - Laws:
      - Comparing laws: comparing.md
      - Your own formula: formulas.md
      - The laws: laws.md
      - Datasets: datasets.md
      - Published coefficients: reports/README.md
      - Audit of the papers: reports/audit.md
  - API reference:
      - Commands: api/commands.md
      - calib: api/calib.md
      - calib.fitting: api/calib.fitting.md
      - calib.predict: api/calib.predict.md
      - Fit records: api/records.md
      - calib.laws: api/calib.laws.md
      - calib.pipes: api/calib.pipes.md
      - calib.comparison: api/calib.comparison.md
      - calib.growth: api/calib.growth.md
      - calib.network: api/calib.network.md
      - calib.export: api/calib.export.md
  - Background:
      - The statistical model: statistical-model.md
      - Validation: validation.md
      - Development: development.md
      - Changelog: CHANGELOG.md
      - The example sheets: examples/sheets/README.md
