site_name: jaxpale
strict: true
theme: readthedocs
nav:
  - index.md
  - results.md
  - models.md
  - training.md
  - devices.md
  - method.md
  - performance.md
  - limits.md
  - api.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "!^tree_"]
