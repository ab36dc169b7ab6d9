site_name: gpytorch_pathwise
site_description: Draw functions from GPyTorch and BoTorch posteriors
copyright: The gpytorch_pathwise contributors, under the MIT licence
use_directory_urls: false  # so that site/index.html also works from the disk
exclude_docs: |
  *.py
  *.txt
  __pycache__/
hooks: [docs/hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__getitem__$"]
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Concepts: concepts.md
  - Guide: guide.md
  - Optimisation: optimisation.md
  - Moving from BoTorch: botorch.md
  - Draws inside models: inside-models.md
  - Large data and CUDA: large-data.md
  - Boundaries, meshes and graphs: domains.md
  - What can be drawn: support.md
  - Tutorials:
      - Overview: tutorials.md
      - tutorials/matheron.md
      - tutorials/co2.md
      - tutorials/gap_filling.md
      - tutorials/sparse.md
      - tutorials/hartmann.md
      - tutorials/trust_region.md
      - tutorials/ax_trade_off.md
      - tutorials/boundaries.md
      - tutorials/neuron.md
      - tutorials/cartpole.md
      - tutorials/autoencoder.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - The paper: paper.md
  - Architecture: architecture.md
  - Contributing: CONTRIBUTING.md
  - Changelog: CHANGELOG.md
