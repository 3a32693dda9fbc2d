PYTHON ?= python3
BIN := .venv/bin
# One thread a worker: the workers already fill the cores. Each process that the tests start would
# take seconds longer with no bytecode, or with other packages' plugins.
TESTING := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
TESTING += PYTHONDONTWRITEBYTECODE= PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
WORKERS := -q -p xdist.plugin -n 2 --dist worksteal

.PHONY: demo test test-slow test-bounds test-least lint docs bench

demo: .venv/.dev
	$(BIN)/torchsa train lost-sales-4

test: .venv/.dev
	$(TESTING) $(BIN)/pytest $(WORKERS) -m "not slow"

test-slow: .venv/.dev
	$(TESTING) $(BIN)/pytest $(WORKERS) -m slow

# Every compiled loop is compiled again, with numba checking each index.
test-bounds: .venv/.dev
	NUMBA_BOUNDSCHECK=1 $(TESTING) $(BIN)/pytest $(WORKERS) tests/test_indices.py

# The least versions in pyproject.toml. TORCH names another torch, as in TORCH=torch==2.13.0.
test-least:
	$(PYTHON) -m venv --clear .venv-least
	$(PYTHON) tests/least_versions.py $(TORCH) > .venv-least/least.txt
	.venv-least/bin/pip install --quiet --constraint .venv-least/least.txt --editable ".[dev]"
	$(TESTING) .venv-least/bin/pytest $(WORKERS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p torchsa

# From scratch, so that no warning hides in a page that has not changed.
docs: .venv/.docs
	rm -rf build/docs docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo Open build/docs/index.html

bench: .venv/.bench
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps simoptlib
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.dev .venv/.docs .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
