site_name: streamfilter
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 2
extra_css: [style.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/topic.md
      - tutorial/files.md
      - tutorial/kafka.md
  - "Guides: models and files":
      - guides/fit.md
      - guides/report.md
      - guides/forecast.md
  - "Guides: streams":
      - guides/run.md
      - guides/ui.md
      - guides/streams.md
      - guides/adaptive.md
      - guides/alerts.md
      - guides/versions.md
  - "Guides: Kafka":
      - guides/kafka.md
      - guides/sources.md
      - guides/refit.md
      - guides/monitor.md
      - guides/security.md
      - guides/clusters.md
      - guides/deploy.md
  - "Guides: Python":
      - guides/python/models.md
      - guides/python/filtering.md
      - guides/python/estimation.md
      - guides/python/smoothing.md
      - guides/python/particles.md
      - guides/python/engine.md
      - guides/python/examples.md
  - Reference:
      - reference/commands.md
      - reference/documents.md
      - reference/files.md
      - reference/sources.md
      - reference/formats.md
      - reference/messages.md
      - reference/dead-letters.md
      - reference/state.md
      - reference/kafka.md
      - reference/metrics.md
      - reference/limits.md
      - performance.md
      - accuracy.md
      - reference/statespaceroutines.md
  - "Reference: Python":
      - streamfilter: reference/python/streamfilter.md
      - offline: reference/python/offline.md
      - streamfilter.model.document: reference/python/document.md
      - streamfilter.model.clock: reference/python/clock.md
      - streamfilter.engine: reference/python/engine.md
      - streamfilter.local: reference/python/local.md
      - streamfilter.tables: reference/python/tables.md
  - Maintainers:
      - development.md
      - maintainers/testing.md
      - maintainers/manual.md
      - maintainers/numerics.md
