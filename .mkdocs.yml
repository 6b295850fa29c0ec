site_name: nnngp
docs_dir: docs
theme:
  name: readthedocs
nav:
  - Quick start: index.md
  - Choosing a model: choosing.md
  - Your data and tools: data.md
  - Rain, grades, counts and maxima: responses.md
  - Draws and areas: draws.md
  - Changing fields and several responses: structure.md
  - From a GIS to a GIS: gis.md
  - Coming from another library: coming-from.md
  - The model: model.md
  - Inference: inference.md
  - Writing your own parts: extending.md
  - Speed and large data: large-data.md
  - Beside GPBoost: comparison.md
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
