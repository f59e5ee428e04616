# Every target sets up what it needs in .venv, given only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench setup clean

demo: .venv/.runtime
	$(BIN)/commonack run --scenario examples/weak-downlink.toml

test: setup
	$(BIN)/pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make bench ONLY="size encoding"` runs just those.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

setup: .venv/.dev

clean:
	rm -rf .venv .hypothesis .mypy_cache .pytest_cache .ruff_cache dist

.venv/.runtime: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("commonack needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.runtime
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
