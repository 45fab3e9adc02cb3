# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Two processes of one thread are quicker on these small problems than one of two.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
TWO_PROCESSES = -n 2 --dist worksteal

.PHONY: demo test test-slow lint bench

demo: $(VENV)/.run
	$(BIN)/qmlinfer demo

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest $(TWO_PROCESSES) -m "not slow"

test-slow: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest $(TWO_PROCESSES) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
