# Each target builds the environment that it needs. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With LOWEST=1, dependencies get the lowest versions that pyproject.toml allows.
PINS := $(if $(LOWEST),--constraint $(VENV)/lowest.txt)
# Bytecode is compiled when a module is first used, and kept for the many processes that follow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint bench clean

demo: $(VENV)/has-examples
	$(BIN)/python examples/min_variance_portfolio.py
	$(BIN)/python examples/flight_delays.py
	$(BIN)/python examples/european_call.py
	$(BIN)/python examples/flight_delays_csv.py $(VENV)/flights.csv
	$(BIN)/halfwidth bootstrap $(VENV)/flights.csv --column arr_delay --statistic mean \
		--by origin --omit-missing --seed 0

test: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --dist loadfile

# With SAMPLE=1, a test of many cases runs a fixed third of them.
test-slow: $(VENV)/has-test
	$(BIN)/pytest -q -n auto -m slow $(if $(SAMPLE),--sample) --durations 10

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) .jax_cache build dist

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("halfwidth needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(if $(LOWEST),$(BIN)/python .ci/lowest_versions.py >$(VENV)/lowest.txt)
	$(BIN)/python -m pip install --quiet --no-compile --upgrade $(PINS) --editable '.[$*]'
	touch $@
