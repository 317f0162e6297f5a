# The manual: pip install -e ".[docs]", and then mkdocs build or mkdocs serve.
site_name: distsparse
site_description: Learn one sparse linear model from many sensors' streams while they run
strict: true
use_directory_urls: false # The pages then link to each other also when they are opened as files.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/table_pipes.py]
extra_css: [manual.css]
watch: [distsparse]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site must work on a cluster without internet, so it loads no fonts or scripts from other hosts.
# For that reason Mermaid diagrams are shown as their text.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - sane_lists # A numbered list keeps its numbers after a paragraph.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # These are GitHub's anchors, so that one link serves the plain pages and the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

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
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - data.md
      - time.md
      - shapes.md
      - forecasts.md
      - solvers.md
      - tuning.md
      - moments.md
      - changing.md
      - mpi.md
      - zeromq.md
      - deploying.md
      - monitoring.md
      - faults.md
      - sensing.md
  - Reference:
      - python.md
      - reference.md
      - flags.md
      - inputs.md
      - formats.md
      - platforms.md
      - glossary.md
  - Explanations:
      - mathematics.md
      - performance.md
      - architecture.md
      - papers.md
      - experiments.md
