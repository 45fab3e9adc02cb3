# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= $(VENV)/oldest
BIN = $(VENV)/bin

# Two processes of one thread are quicker on these small problems than one of two.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
TWO_PROCESSES = -n 2 --dist worksteal

.PHONY: demo test test-slow test-oldest lint bench docs figures

demo: $(VENV)/.run
	$(BIN)/qmlinfer demo

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest $(TWO_PROCESSES) -m "not slow"

test-slow: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest $(TWO_PROCESSES) -m slow

# The oldest version of each dependency that pyproject.toml allows. TESTS=... chooses tests.
# The oldest libraries warn of each other's deprecations, which says nothing about ours.
test-oldest: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct \
		--requirements pyproject.toml --extra mpi --extra cobaya --extra sacc
	$(BIN)/uv pip install --quiet --python $(OLDEST) --editable . hypothesis mpich pytest
	$(OLDEST)/bin/qmlinfer run --help > /dev/null
	$(ONE_THREAD) $(OLDEST)/bin/pytest -m "not slow" -W ignore::DeprecationWarning $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in docs/_build/index.html. A warning fails it.
docs: $(VENV)/.dev
	rm -rf docs/_build
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

# Redraw the manual's figures by running its pages. PAGES=docs/patch.md chooses pages.
figures: $(VENV)/.dev
	$(BIN)/python docs/pages.py $(PAGES)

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
