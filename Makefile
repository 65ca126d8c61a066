PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Passed on to the benchmarks, as in: make bench ARGS="speed --device cuda"
ARGS ?=

# Compiling every module of the development tools takes over a minute, so they are compiled as they are imported.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.dev: PIP += --no-compile

.PHONY: demo test test-long lint docs calibration bench bench-quick package

demo: $(VENV)/.package
	$(BIN)/torchprox demo

# The tests compile the kernels with bounds checks, into a cache of their own.
test: export NUMBA_BOUNDSCHECK := 1
test: export NUMBA_CACHE_DIR := $(abspath $(VENV))/numba-checked
test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m "not long"

test-long: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

calibration: $(VENV)/.package
	$(BIN)/python -m benchmarks calibration $(ARGS)

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks $(ARGS)

bench-quick: $(VENV)/.peers
	$(BIN)/python -m benchmarks --quick $(ARGS)

package: $(VENV)/.dev
	$(BIN)/python .ci/check_package.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.peers: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$*]"
	touch $@ $(VENV)/.package
