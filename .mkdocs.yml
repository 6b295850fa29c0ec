site_name: nnngp
docs_dir: docs
theme:
  name: readthedocs
nav:
  - Quick start: index.md
  - Choosing a model: choosing.md
  - Your data and tools: data.md
  - The model: model.md
  - Inference: inference.md
  - Writing your own parts: extending.md
  - Large data: large-data.md
  - The paper's studies: experiments.md
  - Limits: limits.md
  - API: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_if_no_docstring: true
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
