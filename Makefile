# Every target sets up what it needs in .venv, given only Python 3.11 or later.
PYTHON ?= python3
# Not ?=, so that `make clean` never deletes a folder that the shell's own VENV names.
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo quick test lint docs soak fuzz bench setup aes clean

demo: $(VENV)/.runtime
	$(BIN)/commonack run --scenario examples/weak-downlink.toml

# The tests start hundreds of processes. Let each use cached bytecode, and only one core.
quick test soak: export PYTHONDONTWRITEBYTECODE :=
quick test soak: export OPENBLAS_NUM_THREADS := 1

quick: setup
	$(BIN)/pytest -n auto --dist=worksteal -m "not live and not slow"

# Three passes, so that no busy test makes a daemon miss its deadlines. Live tests mostly wait, so
# four of them fit on two cores.
test: setup
	$(BIN)/pytest -n auto -m "not live"
	$(BIN)/pytest -n 4 -m "live and not alone"
	$(BIN)/pytest -m alone

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m docs.generate
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	@echo "open site/index.html"

# The fault simulation with many seeds, repair with a million messages, large bursts, and 500
# actions of an operator. `make soak ONLY=operators` runs just the last.
soak: setup
	$(BIN)/pytest --soak -rP -k "$(or $(ONLY),every_promise or at_the_paper_point_repair or twins or test_bursts or reference_cell or neither_loss or faulty_build_exits or operators)"

# `make fuzz FUZZ_SECONDS=60 ONLY="frame"` is shorter.
FUZZ_SECONDS ?= 600
fuzz: $(VENV)/.dev $(VENV)/.fuzz
	$(BIN)/python -m tests.fuzz $(FUZZ_SECONDS) $(ONLY)

# `make bench ONLY="size encoding"` runs just those.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

setup: $(VENV)/.dev

# Downloads the AES for the C library's tests on emulated boards, which are skipped without it.
aes: $(VENV)/.runtime
	$(MAKE) -C device/c aes PIP=$(abspath $(BIN))/pip

clean:
	rm -rf $(VENV) .hypothesis .mypy_cache .pytest_cache .ruff_cache .fuzz dist site common/commonack/*.so

$(VENV)/.runtime: pyproject.toml hatch_build.py $(wildcard common/kernel/*)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("commonack needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.fuzz: $(VENV)/.%: $(VENV)/.runtime
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
