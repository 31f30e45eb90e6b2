site_name: iifit
docs_dir: site-pages  # which docs/build.py writes
site_dir: site
use_directory_urls: false
theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - primer.md
  - Tutorials:
      - tutorial-proposal.md
      - tutorial-fisher.md
      - tutorial-campaign.md
      - tutorial-field.md
      - tutorial-survey.md
      - tutorial-sizes.md
  - Manual:
      - model.md
      - real-light.md
      - fields.md
      - light-curves.md
      - combining.md
      - priors.md
      - configuration.md
      - files.md
      - cautions.md
  - Results: [findings.md, findings-star.md, paper.md, performance.md]
  - Code: [api.md, extending.md, methods.md, architecture.md]
  - Changelog: files/CHANGELOG.md
