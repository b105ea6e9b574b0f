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
  - Models:
      - Fitting: fitting.md
      - Derivatives: derivatives.md
      - Choosing parameters: choosing.md
      - Training: training.md
      - Error bars: error-bars.md
      - Surrogates: surrogates.md
      - Large data: large-data.md
      - Many dimensions: many-dimensions.md
      - Awkward data: awkward-data.md
      - Special fits: special-fits.md
      - Bounds: bounds.md
      - Differential equations: equations.md
      - Geometry: geometry.md
      - Precision and devices: devices.md
      - Recipes: recipes.md
      - Porting: porting.md
      - scikit-learn: scikit-learn.md
  - Terrain and files:
      - Grids: grids.md
      - Terrain: terrain.md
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
