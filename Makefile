# Each target makes the environment that it needs in .venv. Choose the Python with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# For other platforms. `TESTS=tests` runs them all.
ENGINE_TESTS := tests/core/test_engines.py tests/core/test_adaptive.py
CORE_TESTS := tests/core
WINDOWS_TESTS := tests/core tests/inference $(addprefix tests/school/test_,command_line.py run.py what_if.py)

.PHONY: demo test test-oldest test-windows test-arm lint docs pictures wheel benchmark

demo: $(VENV)/has-package
	$(BIN)/covid-school run --quick --out results/demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8

test-oldest: .platforms/oldest/ready
	.platforms/oldest/bin/python -m pytest -n auto --maxprocesses 8 $(or $(TESTS),$(CORE_TESTS))

test-windows: .platforms/windows/ready
	.platforms/windows/python -m pytest -n auto --maxprocesses 8 $(or $(TESTS),$(WINDOWS_TESTS))

test-arm: .platforms/arm/ready
	.platforms/arm/python -m pytest $(or $(TESTS),$(ENGINE_TESTS))

.platforms/%/ready: pyproject.toml .ci/platforms/%
	PYTHON=$(PYTHON) bash .ci/platforms/$* .platforms/$*
	touch $@

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

pictures: $(VENV)/has-package
	MPLBACKEND=agg $(BIN)/python -m docs.examples

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

benchmark: $(VENV)/has-package
	$(BIN)/python -m benchmarks.speed --data $(or $(COVID_SCHOOL_DATA),$(error set COVID_SCHOOL_DATA to the study's inputs))

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
