PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test neural lint

demo: $(VENV)/.installed
	$(BIN)/bayesepi forecast china-provinces --horizon 28 --seed 1 --out out/demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# The neural estimators, whose tests skip without them. mypy reads PyTorch's types.
neural: $(VENV)/.installed-neural

lint: neural $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("bayesepi needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.installed-neural: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install torch==2.13.0 --editable '.[neural]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@ $(VENV)/.installed
