PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'

.PHONY: demo test test-services lint always

demo: .venv/run-ready
	$(BIN)/credcore demo

# The tests run side by side, so threads within each would only get in the way.
test: .venv/dev-ready
	OPENBLAS_NUM_THREADS=1 POLARS_MAX_THREADS=1 \
		$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not services"

# These need a Prefect server, Dask, the clock or older DuckDB clients.
test-services: .venv/dev-ready .venv/clients/duckdb-1.2.2 .venv/clients/duckdb-1.4.1
	$(BIN)/pytest --numprocesses 3 --dist loadgroup -m services

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A .venv that is missing, broken or of too old a Python is made anew.
.venv/pyvenv.cfg: always
	@$(BIN)/python $(IS_RECENT) 2>/dev/null || { \
		$(PYTHON) $(IS_RECENT) || { \
			echo "credcore needs Python 3.11 or later, and $(PYTHON) is $$($(PYTHON) --version 2>&1)."; \
			echo "Name another one, as in: make demo PYTHON=python3.12"; exit 1; }; \
		$(PYTHON) -m venv --clear .venv; }

.venv/clients/duckdb-%: | .venv/dev-ready
	-$(BIN)/python -m pip install --quiet --no-deps --only-binary :all: --target $@ duckdb==$*

.venv/run-ready: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) .
	touch $@

.venv/dev-ready: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) ".[dev]"
	touch $@ .venv/run-ready
