# Every target sets up what it needs in .venv, given only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint soak fuzz bench setup clean

demo: .venv/.runtime
	$(BIN)/commonack run --scenario examples/weak-downlink.toml

test: setup
	$(BIN)/pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The fault simulation with many seeds, repair with a million messages, and ten minutes of an
# operator's actions. `make soak ONLY=operators` runs just the last.
soak: setup
	$(BIN)/pytest --soak -rP -k "$(or $(ONLY),every_promise or at_the_paper_point_repair or twins or operators)"

# `make fuzz FUZZ_SECONDS=60 ONLY="frame"` is shorter.
FUZZ_SECONDS ?= 600
fuzz: .venv/.dev .venv/.fuzz
	$(BIN)/python -m tests.fuzz $(FUZZ_SECONDS) $(ONLY)

# `make bench ONLY="size encoding"` runs just those.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

setup: .venv/.dev

clean:
	rm -rf .venv .hypothesis .mypy_cache .pytest_cache .ruff_cache .fuzz dist

.venv/.runtime: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("commonack needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev .venv/.bench .venv/.fuzz: .venv/.%: .venv/.runtime
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
