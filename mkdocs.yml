# `make docs` builds this with Zensical.
site_name: Contribution bounding
site_dir: .site
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false # or the pages would load fonts from Google
  features: [navigation.sections, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
markdown_extensions:
  - pymdownx.escapeall
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/schedule.md
      - guides/choosing.md
      - guides/train.md
      - guides/evaluating.md
      - guides/budget.md
      - guides/erase.md
      - guides/registry.md
      - guides/mail.md
      - guides/changing-source.md
      - guides/dags.md
      - guides/without-airflow.md
      - guides/spark.md
      - guides/deployment.md
      - troubleshooting.md
  - Reference:
      - glossary.md
      - reference/operators.md
      - reference/options.md
      - reference/functions.md
      - reference/commands.md
      - reference/settings.md
      - reference/inputs.md
      - reference/results.md
      - reference/training.md
      - reference/published-format.md
      - reference/benchmarks.md
  - Explanation:
      - explanation/privacy.md
      - explanation/algorithm.md
      - explanation/architecture.md
  - changelog.md
  - contributing.md
