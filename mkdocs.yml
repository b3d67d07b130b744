site_name: lajax
site_description: Bayesian inference for slow models
site_dir: build/site
use_directory_urls: false # So that it can be browsed from a folder, with no server.
strict: true
validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: site/
hooks:
  - docs/site/hooks.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
