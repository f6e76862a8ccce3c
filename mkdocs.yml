site_name: hlcore
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages open from a folder, with no server
theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network
extra_css: [images/site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false } # a test holds them to the code
            show_source: false
            show_signature_annotations: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - Contents: index.md
  - First steps:
      - install.md
      - r.md
      - tutorial.md
      - paper.md
  - Questions:
      - real-trial.md
      - shedding.md
      - sample-size.md
      - drug-and-virus.md
      - choosing-a-method.md
  - Models and data:
      - model-file.md
      - outcomes.md
      - structure.md
      - data.md
      - monolix.md
  - Analysis:
      - methods.md
      - posteriors.md
      - diagnostics.md
      - endpoints.md
      - after-a-fit.md
      - studies.md
  - Evidence:
      - paper-tables.md
      - validation.md
      - performance.md
  - For programmers:
      - api.md
      - reference.md
      - formats.md
      - architecture.md
