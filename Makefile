PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tested release. Unpinned, pip takes a CUDA build of several GB.
TORCH ?= torch==2.13.0

DATA ?= .
STUDIES := $(filter-out configs/own-table.toml,$(wildcard configs/*.toml))

.PHONY: demo test lint peers studies

demo: $(VENV)/.installed
	$(BIN)/python -m experiments.demo $(ARGS)

test: $(VENV)/.tested
	NUMBA_NUM_THREADS=2 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/.tested
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

peers: $(VENV)/.tested
	$(BIN)/python -m pip install -q -e ".[peers]" fmca

studies: peers
	for config in $(STUDIES); do \
		$(BIN)/python -m experiments $$config --data-dir "$(DATA)" \
			--publish docs/results --embed docs/benchmarks.md $(ARGS) || exit; \
	done

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "$(TORCH)"
	$(BIN)/python -m pip install -q -e ".[experiments]"
	touch $@

$(VENV)/.tested: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[botorch,dev]"
	$(BIN)/python -m pip install -q -e ".[cholmod]" >$(VENV)/cholmod.log 2>&1 || \
		echo "scikit-sparse did not build (see $(VENV)/cholmod.log): CHOLMOD's tests will be skipped."
	touch $@
