# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
TESTS ?= tests
# The installs skip byte-compiling, so Python must be free to keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick lint docs bench notebooks test-oldest test-install test-peers

demo: $(VENV)/.base
	"$(BIN)/covlike" demo

test: $(VENV)/.dev
	"$(BIN)/pytest" -n auto --maxprocesses 4 --dist worksteal $(TESTS)

# For use while editing: every layer, without the tests that are marked as slow.
test-quick: $(VENV)/.dev
	"$(BIN)/pytest" -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(TESTS)

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: $(VENV)/.docs
	"$(BIN)/sphinx-build" -q -E -W --keep-going -c docs -d build/doctrees . build/html
	@echo "The manual is in build/html/index.html"

bench: $(VENV)/.dev
	-"$(BIN)/pip" install --quiet --no-deps soliket
	for script in benchmarks/bench_*.py; do echo "== $$script"; "$(BIN)/python" $$script || exit; done

notebooks: $(VENV)/.dev
	PATH="$(BIN):$$PATH" python notebooks/run_all.py

# The tests, on the oldest release of each dependency that pyproject.toml admits.
test-oldest:
	$(MAKE) test VENV=$(VENV)-oldest PINS="--constraint .ci/oldest.txt"

# A wheel and a git URL, each with no extras in a new environment outside the checkout.
test-install:
	PYTHON=$(PYTHON) bash .ci/test-install

# Other people's likelihoods and theory codes, from PyPI, in their own environment. It compiles CLASS.
test-peers:
	PYTHON=$(PYTHON) VENV=$(VENV)-peers bash .ci/test-peers

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --no-compile $(PINS) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --no-compile $(PINS) --editable ".[dev]"
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --no-compile $(PINS) --editable ".[docs]"
	touch $@ $(VENV)/.base
