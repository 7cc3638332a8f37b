site_name: otmap
theme:
  name: material
  font: false  # the site needs no network
nav:
  - index.md
  - concepts.md
  - tutorial.md
  - Using maps: [maps.md, costs.md, flows.md, diagnosis.md, populations.md, correct.md, mixture.md, files.md, climate.md, color.md, limits.md]
  - Research: [methods.md, solvers.md, suites.md, study.md, plugins.md, paper.md, benchmarks.md]
  - Reference: [api.md, reference.md]
  - Development: [architecture.md, contributing.md]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
            separate_signature: true
            show_root_heading: true
            show_source: false
