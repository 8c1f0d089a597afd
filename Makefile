PYTHON ?= python3
# The newest JAX needs Python 3.12 or later.
NEW_PYTHON ?= $(PYTHON)
VENV ?= .venv
BIN = $(VENV)/bin
# The tests start many processes, and each would compile the source of JAX again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-releases test-oldest test-newest lint bench

demo: $(VENV)/plain
	$(BIN)/ib-jax demo

test: $(VENV)/dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow and not releases"

test-slow: $(VENV)/dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

# A quick set on the oldest JAX that pyproject.toml allows and on the newest, under each schedule.
test-releases: test-oldest test-newest

test-oldest test-newest: test-%: $(VENV)/%/ready
	IB_JAX_TUNE_FOR=cpu $(VENV)/$*/bin/python -m pytest -q tests/core/test_releases.py
	IB_JAX_TUNE_FOR=gpu $(VENV)/$*/bin/python -m pytest -q tests/core/test_releases.py tests/core/test_accelerator.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench
	$(BIN)/python -m benchmarks $(SUITES)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# Each of these files records that a set of dependencies is installed.
$(VENV)/plain: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/dev $(VENV)/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[$(@F)]"
	@touch $@

OLDEST_JAX = $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)

$(VENV)/oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile --editable . pytest jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)
	@touch $@

$(VENV)/newest/ready: pyproject.toml
	@$(NEW_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "The newest JAX needs Python 3.12 or later: make NEW_PYTHON=python3.13")'
	$(NEW_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile --upgrade --editable . pytest jax jaxlib
	@touch $@
