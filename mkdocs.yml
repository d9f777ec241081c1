site_name: xfme
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - workflow.md
  - Questions:
      - tutorial.md
      - studies.md
      - tables.md
      - remarks.md
      - peaks.md
      - worked-study.md
      - course.md
      - time.md
      - coherence.md
      - quantities.md
      - curves.md
      - scale.md
      - from-mne.md
  - Choices:
      - recordings.md
      - inputs.md
      - options.md
      - limits.md
  - How it works:
      - model.md
      - estimator.md
      - pooling.md
      - paper.md
  - Measurements:
      - calibration.md
      - calibration-studies.md
      - speed.md
  - Reference:
      - api.md
      - format.md
      - upgrading.md
      - references.md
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
            extensions: [docs/signature.py]
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            heading_level: 3
exclude_docs: "*.py"
