site_name: bayesepi
site_description: Bayesian epidemic modelling and forecasting
site_dir: out/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - scripts/notebooks.py
extra_css:
  - studies/outputs.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Worked studies:
      - studies/index.md
      - studies/influenza-briefing.ipynb
      - studies/boarding-school.ipynb
      - studies/lockdown.ipynb
      - studies/small-outbreak.ipynb
      - studies/season-ahead.ipynb
      - studies/extending-in-pymc.ipynb
      - studies/paper-to-figures.ipynb
  - How to:
      - how-to/own-file.md
      - how-to/other-figures.md
      - how-to/report.md
      - how-to/decisions.md
      - how-to/seasons.md
      - how-to/alerts.md
      - how-to/small-outbreaks.md
      - how-to/groups.md
      - how-to/rates.md
      - how-to/imports.md
      - how-to/indicators.md
      - how-to/streams.md
      - how-to/effects.md
      - how-to/choose.md
      - how-to/priors.md
      - how-to/nowcast.md
      - how-to/warnings.md
      - how-to/checks.md
      - how-to/pymc.md
      - how-to/own-compartments.md
      - how-to/own-simulator.md
      - how-to/own-family.md
      - how-to/scenarios.md
      - how-to/backtests.md
      - how-to/hub.md
      - how-to/cluster.md
  - Models:
      - models/auto.md
      - models/growth.md
      - models/branching.md
      - models/curves.md
      - models/compartments.md
      - models/network.md
      - models/automaton.md
      - models/mlsim.md
      - models/sindy.md
      - models/renewal.md
      - models/autoregression.md
      - models/learned.md
      - models/bridge.md
      - models/seasonal.md
  - Evidence:
      - papers.md
      - benchmarks.md
  - Reference:
      - reference/command.md
      - reference/fit.md
      - reference/python.md
      - reference/limits.md
  - contributing.md
