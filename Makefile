PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# DeepMIMO holds NumPy back, so the ray tracers get an environment of their own.
TRACERS := $(VENV)/tracers
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
PYTEST := $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: run test test-all test-floors test-tracers lint benchmark notebooks

# Pass flags through ARGS, as in: make run ARGS="--objective=exact --plot=design.png"
run: $(VENV)/.installed
	@$(BIN)/irsjax design $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.installed-dev
	$(PYTEST) $(ARGS)

# With the oldest version of each package that setup.cfg allows.
test-floors: | $(BIN)/python
	sed -n 's/^ *\([a-z0-9-]*\)>=\([0-9.]*\)$$/\1==\2/p' setup.cfg > $(VENV)/floors.txt
	PIP_CONSTRAINT=$(VENV)/floors.txt $(MAKE) test-all VENV=$(VENV)/floors

# Against the real Sionna RT and DeepMIMO. Here a missing package fails, where `test` skips.
test-tracers: $(TRACERS)/.installed
	llvm="$$(bash .ci/find-llvm)" && DRJIT_LIBLLVM_PATH="$$llvm" IRSJAX_TEST_TRACERS=1 \
		$(TRACERS)/bin/python -m pytest tests/tracers $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks, and stores their outputs in them.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python scripts/refresh_notebooks.py $(ARGS)

benchmark: $(VENV)/.installed-bench
	$(BIN)/python scripts/benchmark.py $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("irsjax needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/python
	$(INSTALL) ".[$*]"
	@touch $@

$(TRACERS)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m venv $(TRACERS)
	$(TRACERS)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--editable ".[sionna,test-tracers]"
	@touch $@
