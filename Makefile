PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-system lint clean

setup: .venv/.base

demo: .venv/.base
	$(BIN)/splitrt demo

test: .venv/.dev
	$(BIN)/pytest

# Needs root and the Debian packages that .ci/run installs. A test skips, with the reason, where they are missing.
test-system: .venv/.dev
	$(BIN)/pytest -m system -rs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv .mypy_cache .ruff_cache .pytest_cache .hypothesis

.venv/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[vision]'
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
