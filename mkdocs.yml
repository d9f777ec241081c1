site_name: xfme
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - model.md
  - options.md
  - inputs.md
  - scale.md
  - limits.md
  - calibration.md
  - paper.md
  - speed.md
  - format.md
  - api.md
  - contributing.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            heading_level: 3
exclude_docs: figure.py
