site_name: geonngp
site_description: Bayesian maps from large point data
theme: readthedocs
strict: true
use_directory_urls: false
hooks: [.ci/site_hooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - gallery.md
      - auto.md
      - maps.md
      - classes.md
      - areas.md
      - jobs.md
      - qgis.md
      - glossary.md
  - Your own model:
      - models.md
      - responses.md
      - counts.md
      - trends.md
      - axes.md
      - time.md
      - other-tools.md
  - Look up:
      - inputs.md
      - large-maps.md
      - reference.md
      - data_manifest/README.md
  - Inside:
      - method.md
      - performance.md
      - paper.md
      - architecture.md
      - format.md
