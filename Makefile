PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tested release. Unpinned, pip takes a CUDA build of several GB.
TORCH ?= torch==2.13.0
# The requirement of the `cholmod` extra.
CHOLMOD = $(shell sed -n 's/^cholmod = \[\(.*\)\]$$/\1/p' pyproject.toml)

DATA ?= .
STUDIES := $(filter-out configs/own-table.toml configs/ackley-long.toml,$(wildcard configs/*.toml))

.PHONY: demo test stress lint docs peers studies

demo: $(VENV)/.installed
	$(BIN)/python -m experiments.demo $(ARGS)

# With glibc, freed arrays then stay in the heap. Fetching fresh pages for each dense reference
# took a quarter of the tests' time.
KEEP_HEAP := MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=2000000000

test: $(VENV)/.tested
	$(KEEP_HEAP) NUMBA_NUM_THREADS=2 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

stress: $(VENV)/.tested
	PYTHONPATH=tests $(BIN)/python -m stress $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

peers: $(VENV)/.tested
	$(BIN)/python -m pip install -q -e ".[peers]" fmca

studies: peers
	for config in $(STUDIES); do \
		$(BIN)/python -m experiments $$config --data-dir "$(DATA)" \
			--publish docs/results $(ARGS) || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q "$(TORCH)" -e ".[experiments]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q "$(TORCH)" -e ".[botorch,dev,examples]"
	touch $@ $(VENV)/.installed

# Built apart from its installation, so that it can compile while the rest installs.
$(VENV)/.cholmod: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip wheel -q --no-deps -w $(VENV)/wheels $(CHOLMOD) >$(VENV)/cholmod.log 2>&1 || true
	touch $@

$(VENV)/.tested: $(VENV)/.dev $(VENV)/.cholmod
	$(BIN)/python -m pip install -q --no-index -f $(VENV)/wheels $(CHOLMOD) >>$(VENV)/cholmod.log 2>&1 || \
		echo "scikit-sparse did not build (see $(VENV)/cholmod.log): CHOLMOD's tests will be skipped."
	touch $@
