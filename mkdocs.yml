site_name: sampletgp_torch
site_description: Exact-quality Gaussian processes on large, low-dimensional data
use_directory_urls: false  # so that site/index.html works without a server
hooks: [docs/site_layout.py]
watch: [README.md, CONTRIBUTING.md, sampletgp_torch]

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network; Pygments does the work
  navigation_depth: 3

nav:
  - Home: README.md
  - Using it:
      - docs/installing.md
      - docs/guide.md
      - docs/fitting.md
      - docs/serving.md
      - docs/validation.md
      - docs/kernels.md
      - docs/structure.md
      - docs/outputs.md
      - docs/nonstationary.md
      - docs/warping.md
      - docs/laplace.md
      - docs/botorch.md
      - docs/distributed.md
      - docs/sklearn.md
      - docs/plots.md
      - examples/README.md
  - Reference:
      - docs/api.md
      - docs/accuracy.md
      - docs/troubleshooting.md
      - docs/how-it-works.md
  - Measurements:
      - docs/benchmarks.md
      - docs/experiments.md
  - Project:
      - CONTRIBUTING.md
not_in_nav: /docs/results/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # the source is read, and torch never imported
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false  # one line may describe several parameters
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
