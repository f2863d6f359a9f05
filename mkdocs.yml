site_name: sharpnet
site_description: Sharpen land surface temperature and albedo with PyTorch
strict: true
watch: [sharpnet, CHANGELOG.md, CONTRIBUTING.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # Options that arrive through **options are described, but are in no signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Quickstart: index.md
      - concepts.md
  - How to:
      - how-to/season.md
      - how-to/inputs.md
      - how-to/products.md
      - how-to/series.md
      - how-to/references.md
      - how-to/daily.md
      - how-to/fields.md
      - how-to/albedo-and-radiance.md
      - how-to/cloud.md
      - how-to/score.md
      - how-to/compare.md
      - how-to/sweeps.md
      - how-to/datasets.md
      - how-to/train.md
      - how-to/networks.md
      - how-to/extend.md
  - Reference:
      - Methods:
          - reference/methods/index.md
          - reference/methods/presets.md
          - reference/methods/batches-and-gradients.md
          - reference/methods/learned.md
          - reference/methods/local-ridge.md
          - reference/methods/kriging.md
          - reference/methods/trees.md
          - reference/methods/fusion.md
          - reference/methods/frames.md
          - reference/methods/archives.md
          - reference/methods/temporal.md
      - reference/features.md
      - reference/metrics.md
      - reference/products.md
      - reference/catalogs.md
      - reference/tables.md
      - reference/formats.md
      - reference/commands.md
      - Python API:
          - reference/api/index.md
          - reference/api/methods.md
          - reference/api/layers.md
          - reference/api/data.md
          - reference/api/metrics.md
          - reference/api/benchmark.md
          - reference/api/sweep.md
          - reference/api/training.md
  - Evidence:
      - evidence/results.md
      - evidence/papers.md
      - The shipped weights: evidence/weights.md
  - Project:
      - architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
