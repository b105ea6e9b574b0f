# The manual as a site: mkdocs serve -f .ci/mkdocs.yml
site_name: rbfjax
site_description: Radial basis function interpolation and approximation in JAX
docs_dir: ../docs
site_dir: ../site
use_directory_urls: false # So that the built site also opens from a folder.
watch: [../rbfjax]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]

nav:
  - Overview: index.md
  - Start:
      - Fitting: fitting.md
      - Derivatives: derivatives.md
      - Recipes: recipes.md
      - From SciPy and others: porting.md
  - Get a fit you can trust:
      - Choosing parameters: choosing.md
      - Error bars and surrogates: error-bars.md
      - Awkward data: awkward-data.md
      - Training: training.md
  - Scale up:
      - Large data and many dimensions: large-data.md
      - Precision and devices: devices.md
  - Fit other things:
      - Grids: grids.md
      - Gradients, bounds and the sphere: other-data.md
      - Differential equations: equations.md
  - Make maps:
      - Terrain: terrain.md
      - Contours, surfaces and volumes: geometry.md
      - Compressed terrain: compression.md
      - Command line: command-line.md
      - Files: files.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.betterem # The stars in shapes such as (n, *out) are not emphasis.
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [doctest_fences.py]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
