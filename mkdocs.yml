site_name: elvg_jax
site_description: Arbitrage-free volatility surfaces from option quotes, in JAX
use_directory_urls: false # so that site/index.html opens without a server

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      # The same anchors as GitHub's, where the pages are read too.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # read the source, and never import it
            docstring_style: google
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_", "!^tree_", "^__call__$"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_if_no_docstring: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - guide/first-fit.md
      - guide/your-files.md
      - guide/book-risk.md
      - guide/desk-day.md
      - guide/jax.md
      - glossary.md
  - Reference:
      - api.md
      - reference.md
      - input.md
      - layouts.md
      - chains.md
      - conventions.md
      - american.md
      - fx.md
      - futures.md
      - time.md
      - errors.md
      - report.md
      - export.md
      - positions.md
      - greeks.md
      - exotics.md
      - scenarios.md
      - The desk commands: desk.md
      - framework.md
      - batch.md
      - startup.md
      - clusters.md
      - format.md
      - limits.md
      - changelog.md
  - Method:
      - model.md
      - calibration.md
      - paper.md
      - departures.md
      - special.md
      - benchmarks.md
      - development.md
