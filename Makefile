PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'

.PHONY: demo test test-services lint always

demo: .venv/run-ready
	$(BIN)/credcore demo

# The tests run side by side, so threads within each would only get in the way. Many start a new
# Python, which is quicker with a cache of bytecode.
test: .venv/dev-ready
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 POLARS_MAX_THREADS=1 \
		$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not services"

# These need a server (Prefect's, Dask's or a database's), a browser, the clock, or other clients.
test-services: .venv/dev-ready .venv/clients/duckdb-1.2.2 .venv/clients/duckdb-1.4.1 .venv/clients/drivers
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 3 --dist loadgroup -m services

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

# These are the oldest SQLAlchemy that is allowed, and drivers that users may have in place of ours.
.venv/clients/drivers: | .venv/dev-ready
	-$(BIN)/python -m pip install --quiet --only-binary :all: --target $@ \
		sqlalchemy==2.0.30 mysql-connector-python==26.10.0 pg8000==1.31.8 psycopg2-binary==2.9.13 \
		pymssql==2.4.8 'python-dateutil<3'

.venv/run-ready: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) .
	touch $@

.venv/dev-ready: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) ".[dev]"
	touch $@ .venv/run-ready
