site_name: socfw
site_description: Data-driven stochastic optimal control
strict: true
use_directory_urls: false  # so that the pages also open straight from the folder
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*.py
  __pycache__/
extra_css: [site/style.css]
validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN
  navigation_depth: 2

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            docstring_options: {warn_missing_types: false}
