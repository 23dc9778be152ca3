site_name: spdekit
site_description: Bayesian geostatistics on meshes
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [docs/hooks.py]
watch: [README.md, examples, spdekit]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: |
  /examples/*.md
  /licence.md
  /meuse.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub does

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            line_length: 80

nav:
  - Start:
      - Overview: index.md
      - kriging.md
      - command-line.md
      - from-r.md
      - Examples: examples/index.md
  - Prepare data and meshes:
      - files.md
      - meshes.md
      - sphere.md
      - projectors.md
  - Write a model:
      - formulas.md
      - models.md
      - families.md
      - space-time.md
      - areal.md
      - stack.md
      - point-processes.md
      - spatial-regression.md
  - Fit and predict:
      - results.md
      - draws.md
      - saving.md
      - scaling-out.md
  - Check and compare:
      - checking.md
      - comparing.md
      - averaging.md
      - mcmc.md
      - scikit-learn.md
  - Background:
      - method.md
      - solver.md
      - accuracy.md
      - performance.md
      - limits.md
      - architecture.md
  - API reference:
      - api/fitting.md
      - api/meshes.md
      - api/fields.md
      - api/time.md
      - api/areal.md
      - api/priors.md
      - api/families.md
      - api/extending.md
      - api/workflows.md
      - api/files.md
      - api/solver.md
      - api/errors.md
      - api/typing.md
