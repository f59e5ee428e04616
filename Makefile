# Every target sets up what it needs in .venv, given only Python 3.11 or later.
PYTHON ?= python3
# Not ?=, so that `make clean` never deletes a folder that the shell's own VENV names.
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo quick test test-computing test-live lint docs soak fuzz bench setup aes clean

demo: $(VENV)/.runtime
	$(BIN)/commonack run --scenario examples/weak-downlink.toml

# The tests start hundreds of processes. Let each use cached bytecode, and only one core.
TESTING := quick test test-computing test-live soak
$(TESTING): export PYTHONDONTWRITEBYTECODE :=
$(TESTING): export OPENBLAS_NUM_THREADS := 1
# The tests run make too, which must not take over the options of this one.
$(TESTING): PYTEST := MAKEFLAGS= $(BIN)/pytest

quick: setup
	$(PYTEST) -n auto --dist=worksteal -m "not live and not slow"

# Live tests mostly wait, so the other tests run beside them. A priority has no effect on Docker's
# containers, so the tests that need punctual containers come last.
test: setup
	@$(MAKE) --no-print-directory --jobs 2 test-computing test-live
	$(PYTEST) -m alone tests/containers

# These have a low priority, so that they never make a daemon miss its deadlines. Their report is
# held back until they end, so that it isn't mixed with that of the live tests. They leave the
# first three blocks of ports to the three workers of the live tests.
test-computing: export TEST_FIRST_PORT_BLOCK := 3
test-computing: setup
	@report=$$(nice env $(PYTEST) -n auto -m "not live" --ignore tests/containers 2>&1); \
	status=$$?; printf '\n%s\n' "$$report"; exit $$status

# The first step builds the Docker image, so that no live test has to compete with that.
test-live: setup
	$(PYTEST) -m "not live" tests/containers
	$(PYTEST) -m alone --ignore tests/containers
	$(PYTEST) -n 3 -m "live and not alone"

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
	$(PYTEST) --soak -rP -k "$(or $(ONLY),every_promise or at_the_paper_point_repair or twins or test_bursts or reference_cell or tuned_cell_holds or neither_loss or random_experiment or faulty_build_exits or test_downlink_load or its_commands_run or operators)"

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
