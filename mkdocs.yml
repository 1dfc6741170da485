# The manual as a site. scripts/docs builds it.
site_name: eit-oed
site_description: Optimal electrode placement and bleed monitoring for EIT of the head
site_dir: build/site
use_directory_urls: false  # so that it opens from the disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

hooks: [scripts/manual.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: public
            show_source: false
            show_bases: false
            merge_init_into_class: true
            show_root_toc_entry: false
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode

nav:
  - index.md
  - Try it: [install.md, gallery.md, examples/ct_to_alarm.md]
  - Your patient: [patient.md, ct.md, ward.md, monitor.md]
  - Your instrument: [planning.md, instrument.md, data.md, logs.md, imaging.md]
  - Reference: [results.md, study.md, library.md, api.md, cluster.md, glossary.md]
  - How it works: [method.md, error-model.md, monitor-model.md, validation.md, performance.md, paper.md]
  - Contributing: [CONTRIBUTING.md, development.md]
