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
  - How do I use my data?:
      - how-to/own-file.md
      - how-to/groups.md
      - how-to/nowcast.md
      - how-to/streams.md
  - What comes next?:
      - how-to/report.md
      - how-to/seasons.md
      - how-to/alerts.md
      - how-to/small-outbreaks.md
      - how-to/effects.md
      - how-to/hub.md
  - Which model, and can I trust it?:
      - how-to/choose.md
      - how-to/priors.md
      - how-to/checks.md
      - how-to/backtests.md
  - How do I build my own model?:
      - how-to/pymc.md
      - how-to/own-compartments.md
      - how-to/own-simulator.md
      - how-to/own-family.md
  - How does each model work?:
      - models/auto.md
      - models/growth.md
      - models/branching.md
      - models/renewal.md
      - models/compartments.md
      - models/seasonal.md
      - models/curves.md
      - models/autoregression.md
      - models/learned.md
      - models/bridge.md
      - models/network.md
      - models/automaton.md
      - models/mlsim.md
      - models/sindy.md
  - What is the evidence?:
      - benchmarks.md
      - papers.md
  - Reference:
      - reference/command.md
      - reference/fit.md
      - reference/python.md
      - reference/limits.md
  - contributing.md
