PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
EXTRAS ?= test

QUICK := tests/model/test_model.py tests/model/test_vocabulary.py tests/search tests/programs tests/solvers/grid/test_grid.py \
	tests/solvers/sddp/test_batch.py tests/solvers/test_duals.py tests/io/test_samples.py

.PHONY: demo quick test test-lowest lint docs examples bench figures

demo: $(VENV)/.installed
	$(BIN)/socfw compare rosp --truth 'lognormal(-0.5,1)' --sample-sizes 2,5,20,100 --replications 1000

quick: lint
	$(BIN)/python -m pytest --quiet -n 2 --dist worksteal $(QUICK)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The tests on the oldest version of each dependency that pyproject.toml allows. Needs Python 3.11 or 3.12.
# EXTRAS=test,nonlinear adds SCIP, and with it a later Pyomo: give that its own LOWEST folder.
test-lowest:
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_pins.py $(EXTRAS) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[$(EXTRAS)]'
	$(LOWEST)/bin/python -m pytest $(or $(ARGS),-n 2)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The site, in site/. Its search needs a server: `.venv/bin/mkdocs serve`.
docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

# Runs the manual's examples and writes their output into its pages. PAGES="README tutorial" does only those.
examples: $(VENV)/.installed
	$(BIN)/python -m docs.site.outputs $(PAGES)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

figures: $(VENV)/.installed
	$(BIN)/python -m problems.figures --output docs/figures
	$(BIN)/python -m docs.site.outputs --figures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
