PYTHON ?= python3
BIN := .venv/bin
# One worker for each core. `make test WORKERS=0` runs the tests one after another.
WORKERS ?= logical
PYTEST := $(BIN)/pytest --numprocesses $(WORKERS) --maxprocesses 8 --dist loadgroup

.PHONY: setup demo test test-system test-sweeps lint docs clean

setup: .venv/.base

demo: .venv/.base
	$(BIN)/splitrt demo

test: .venv/.dev
	$(PYTEST)

# Needs root and the Debian packages that .ci/run installs. A test skips, with the reason, where they are missing.
test-system: .venv/.dev
	$(PYTEST) -m 'system and not sweep' -rs

# Long sweeps and emulated installs, which CI leaves out.
test-sweeps: .venv/.dev
	$(PYTEST) -m sweep -rs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Writes the reference of settings, commands and limits from the code.
docs: .venv/.base
	$(BIN)/python scripts/reference.py

clean:
	rm -rf .venv .mypy_cache .ruff_cache .pytest_cache .hypothesis

.venv/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[exact,vision]'
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
