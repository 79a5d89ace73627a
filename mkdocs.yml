# `mkdocs build --strict` writes the manual to site/, and fails on a broken link or anchor.
site_name: varpro_jax
use_directory_urls: false  # so that the pages open from disk, with no server
exclude_docs: tools/
hooks: [docs/tools/pages.py]
watch: [README.md, varpro_jax]

theme:
  name: material
  font: false  # or each page would fetch fonts from the network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            members: false
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - fitting.md
      - gallery.md
      - coming-from.md
      - jax.md
  - Models and noise:
      - shapes.md
      - noise.md
      - counts-and-penalties.md
      - groups.md
      - implicit.md
      - search.md
  - After the fit:
      - uncertainty.md
      - results.md
      - troubleshooting.md
  - Larger jobs:
      - many-fits.md
      - running.md
      - large-problems.md
      - solvers.md
      - composing.md
      - seismic.md
      - commands.md
  - Reference:
      - api.md
      - reference/fitting.md
      - reference/results.md
      - reference/models.md
      - reference/groups.md
      - reference/noise-and-priors.md
      - reference/constraints.md
      - reference/minimising.md
      - reference/solvers.md
      - reference/shapes.md
      - reference/seismic.md
      - reference/plots.md
  - The project:
      - benchmarks.md
      - design.md
