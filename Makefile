# Needs Python 3.11 or newer; all else is installed into .venv on first use.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
VENV ?= .venv
LOWEST ?= .venv-lowest
PORT ?= 8000
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --no-warn-script-location --quiet
BENCHMARKS ?= $(filter-out billion power_spectrum,$(basename $(notdir $(shell grep -l '^def main' tests/benchmarks/*.py))))
# These start, kill and load whole services. With them, CI can take over 30 minutes on two cores.
SLOW = tests/faults/test_duckdb_service.py tests/faults/test_full_disks.py tests/faults/test_kills.py \
	tests/faults/test_overload.py tests/jobs/test_recovery.py tests/scale/test_cluster.py \
	tests/server/test_moved_homes.py tests/test_permanence.py
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-lowest soak lint lint-frontend test-frontend bundle benchmark peers install constraints

demo: install
	exec $(BIN)/cosmotap demo --port $(PORT)

test: $(VENV)/.dev
	$(PYTEST) $(addprefix --ignore=,$(SLOW)) $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) $(SLOW) $(ARGS)

# The oldest Python and the oldest version of each dependency that pyproject.toml allows, in an environment of their own.
test-lowest: | $(BIN)/pip
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python 3.11 $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[s3]'
	$(BIN)/uv pip install --quiet --python $(LOWEST) pytest pytest-timeout requests
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/compiled $(LOWEST)/bin/python -m pytest \
		tests/lowest/tour.py tests/release/test_archive.py -k 'not upgraded' $(ARGS)

# The tests of faults, load and fuzzing, for longer.
soak: $(VENV)/.dev
	KILL_ROUNDS=3 SOAK_ROUNDS=100 FUZZ_ROUNDS=4000 EVERY_LIMIT=1 $(BIN)/python -m pytest -s --timeout 0 \
		tests/faults tests/jobs/test_recovery.py tests/tap/test_limits.py tests/tap/test_fuzz.py tests/adql/test_fuzz.py \
		tests/ingest/readers/test_samples.py tests/store/parquet
	DAMAGE_ROUNDS=100 $(BIN)/python -m pytest --timeout 0 tests/ingest/readers/test_cases.py
	AGREEMENT_SEEDS=5000 PRUNING_ROUNDS=3000 SPATIAL_QUERIES=2000 SELECTION_ROUNDS=300 FLOAT_ROWS=500000 \
		$(BIN)/python -m pytest -s --timeout 0 tests/adql/agreement tests/adql/pruning/test_random_pruning.py \
		tests/adql/spatial/test_rewrites.py tests/store/test_selection.py tests/formats/test_lines.py

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	home=$$(mktemp -d) && trap 'rm -r "$$home"' EXIT && COSMOTAP_HOME=$$home $(BIN)/mypy
	$(BIN)/lint-imports

# These three need Node.js 20 or newer. Users do not: the bundle is committed.
lint-frontend: frontend/node_modules/.package-lock.json
	npm --prefix frontend run check

test-frontend: frontend/node_modules/.package-lock.json
	npm --prefix frontend test

bundle: frontend/node_modules/.package-lock.json
	npm --prefix frontend run build

frontend/node_modules/.package-lock.json: frontend/package-lock.json
	npm --prefix frontend ci --no-audit --no-fund

benchmark: $(VENV)/.dev $(if $(filter clustering,$(BENCHMARKS)),peers)
	@failed=; for name in $(BENCHMARKS); do \
		echo "== $$name"; $(BIN)/python -m tests.benchmarks.$$name || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "These benchmarks failed:$$failed" >&2; exit 1; }

# Builds Corrfunc, for the tests and the benchmark that compare with it. That needs a C compiler and GSL.
peers: $(VENV)/.peers

install: $(VENV)/.installed

# Pins what pyproject.toml has gained, for every supported Python. ARGS=--upgrade moves the other pins too.
constraints: | $(BIN)/pip
	$(INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --extra peers --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt $(ARGS)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing cosmotap into $(VENV). The first time, this takes a minute or two."
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	@touch $@

$(VENV)/.peers: $(VENV)/.dev
	@command -v gsl-config >/dev/null \
		|| { echo "Corrfunc needs GSL. On Debian or Ubuntu: apt install gcc libgsl-dev python3-dev" >&2; exit 1; }
	$(INSTALL) --constraint constraints.txt --editable '.[peers]'
	@touch $@

# Debian and Ubuntu ship Python without ensurepip; then any other installer on the machine can supply pip.
$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or newer was not found. Name it: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv --without-pip $(VENV)
	@{ $(BIN)/python -m ensurepip --default-pip || $(PYTHON) -m pip --python $(BIN)/python install pip \
		|| uv pip install --python $(BIN)/python pip; } >/dev/null 2>&1 \
		|| { echo "$(PYTHON) has neither ensurepip nor pip. On Debian or Ubuntu: apt install python3-venv" >&2; exit 1; }
