site_name: nnngp
docs_dir: docs
theme:
  name: readthedocs
nav:
  - Home: index.md
  - Tutorials:
      - Your first map: first-map.md
      - A soil map from many covariates: gallery/soil.md
      - Rain, and a basin's total: gallery/rain.md
      - A station network with outages: gallery/stations.md
      - Presence of a species: gallery/species.md
      - A survey index by year: gallery/survey.md
      - A map of classes: gallery/classes.md
      - Disease counts by district: gallery/districts.md
      - A lagoon behind a spit: gallery/bay.md
      - Cheap sensors among monitors: gallery/sensors.md
      - An ensemble: gallery/ensemble.md
      - A training image: gallery/image.md
      - A research project: gallery/research.md
      - A model of your own: gallery/blocks.md
  - How-to guides:
      - Choose a model: choosing.md
      - Bring your data: data.md
      - Use covariates: covariates.md
      - Model space, time and stations: kernels.md
      - Handle skew, zeros, counts and maxima: responses.md
      - Draw maps and sum areas: draws.md
      - Learn from many fields: fields.md
      - Work with a GIS: gis.md
      - Fit local parameters or several responses: structure.md
      - Judge and reuse a fit: judging.md
      - Fit large data: large-data.md
      - Write your own parts: extending.md
      - Choose or write an inference method: methods.md
  - Explanation:
      - The idea in pictures: idea.md
      - The model: model.md
      - How a fit works: inference.md
  - Reference:
      - The zoo: zoo.md
      - Limits: limits.md
      - Scores beside other libraries: comparison.md
      - Speed and memory: speed.md
      - The paper's studies: experiments.md
      - Coming from another library: coming-from.md
      - Upgrading: changelog.md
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
