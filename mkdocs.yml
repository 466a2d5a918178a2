site_name: wrom
site_description: Optimal control of advection-dominated PDEs with random inputs
site_dir: build/manual
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
extra_css: [manual.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
nav:
  - index.md
  - tutorial.md
  - Examples:
      - gallery.md
      - examples/outfall.md
      - examples/pipe.md
      - examples/plume.md
      - examples/river.md
      - examples/stokes.md
      - examples/duct.md
      - examples/heaters.md
      - examples/shared.md
      - examples/bounded.md
      - examples/burgers.md
  - Reference: [job-file.md, accuracy.md, commands.md, python.md, formats.md, clusters.md]
  - Background: [method.md, paper-study.md, validation.md, performance.md]
  - Development: [contributing.md, architecture.md]
