PYTHON ?= $(if $(WINDOWS),python,python3)
VENV ?= .venv
# Windows has another layout, and another name for Python.
WINDOWS := $(filter Windows_NT,$(OS))
BIN := $(VENV)/$(if $(WINDOWS),Scripts,bin)

# Compiling takes one core, so two files are tested at once. Their libraries must not add threads.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
TESTS ?= not slow

.PHONY: demo test test-all neural lint docs

demo: $(VENV)/.installed
	$(BIN)/bayesepi forecast china-provinces --horizon 28 --seed 1 --out out/demo

test: $(VENV)/.installed-test
	$(PYTEST) -m "$(TESTS)" $(PYTEST_ARGS) $(FILES)

test-all: $(VENV)/.installed-test
	$(PYTEST) $(PYTEST_ARGS)

# This runs the notebooks of docs/studies, and fails if a cell does.
docs: $(VENV)/.installed-docs
	OMP_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

# The neural estimators, whose tests skip without them. mypy reads PyTorch's types.
neural: $(VENV)/.installed-neural

lint: neural $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit("bayesepi needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.installed-neural: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install torch==2.13.0 --editable '.[neural]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@ $(VENV)/.installed
