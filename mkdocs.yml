site_name: jaxinfluence
# Plain file names, so that the same links work in the repository and in the site.
use_directory_urls: false
theme:
  name: material
  font: false  # the default fonts come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
      - coming-from.md
  - How-to guides:
      - Your own model:
          - likelihoods.md
          - response.md
          - constraints.md
          - latent.md
      - Ready-made models:
          - models.md
          - regression.md
          - mixed.md
          - cox.md
          - timeseries.md
          - tables.md
      - Asking questions:
          - report.md
          - schemes.md
          - deletion.md
          - significance.md
          - outliers.md
          - plots.md
          - verify.md
      - Going further:
          - compiling.md
          - scale.md
          - extending.md
  - Gallery:
      - gallery.md
      - recipes.md
      - gallery-cook.md
      - gallery-transformations.md
      - gallery-yick.md
  - Explanation:
      - mathematics.md
      - verdicts.md
      - papers.md
      - performance.md
      - architecture.md
  - Reference:
      - api.md
      - Functions and classes:
          - reference/ji.md
          - reference/models.md
          - reference/schemes.md
          - reference/regression.md
          - reference/tables.md
          - reference/timeseries.md
          - reference/special.md
          - reference/datasets.md
          - reference/closed_forms.md
      - errors.md
      - accuracy.md
      - limits.md
      - glossary.md
      - bibliography.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
extra_css: [wide.css]
exclude_docs: /manual/
hooks: [docs/manual/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
