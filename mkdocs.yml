site_name: jaxpale
strict: true
theme: readthedocs
nav:
  - index.md
  - importance.md
  - partners.md
  - groups.md
  - loss.md
  - rows.md
  - training.md
  - uncertainty.md
  - models.md
  - tables.md
  - devices.md
  - method.md
  - accuracy.md
  - performance.md
  - limits.md
  - files.md
  - api.md
  - contributing.md
exclude_docs: "*.py"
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
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^tree_"]
