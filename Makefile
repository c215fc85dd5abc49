PYTHON ?= python3
BIN := .venv/bin
OLDEST_RAY := 2.56.0
OLDEST_OPTUNA := 4.2.1
PIP_FLAGS ?=
# Keeps glibc from handing each freed array back to the system, only to fault it in again.
PYTEST := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728 $(BIN)/pytest -n 2 --dist loadgroup

.PHONY: docs demo test test-slow test-long test-all lint setup oldest-ray gammapy lowest cuda-libraries

demo: .venv/installed
	$(BIN)/srtsearch demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow and not long"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not long"

test-long: .venv/installed-dev
	$(PYTEST) -m long

test-all: .venv/installed-dev
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

setup: .venv/installed-dev

# A small Bayesian sweep on the oldest Ray and Optuna that are supported, which shadow those installed.
oldest-ray: .venv/oldest-ray
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && export PYTHONPATH=$(CURDIR)/.venv/oldest-ray && \
	$(BIN)/python -c "import optuna, ray; assert (ray.__version__, optuna.__version__) == ('$(OLDEST_RAY)', '$(OLDEST_OPTUNA)')" && \
	$(BIN)/srtsearch run tests/stored/inputs/bayes.yaml --out "$$out" --set analysis.report=false

# Gammapy 2.1 does not import with a later `regions`, so both shadow what is installed.
gammapy: .venv/gammapy
	export PYTHONPATH=$(CURDIR)/.venv/gammapy && $(BIN)/python -c "import gammapy.datasets" && \
	$(BIN)/pytest tests/config/test_objects.py tests/readers/test_regions.py tests/analysis/test_shape.py -k "gammapy or reference"

# Tests in a fresh environment, with the lowest version of each dependency that is allowed.
TESTS ?= tests/config tests/readers tests/search tests/solvers tests/steps tests/store
lowest:
	place=$$(mktemp -d) && trap 'rm -r "$$place"' EXIT && $(PYTHON) -m venv "$$place" && \
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9]*\).*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml >"$$place/pins" && \
	"$$place/bin/pip" install --quiet --constraint "$$place/pins" --editable . hypothesis pytest-xdist && \
	"$$place/bin/pytest" -W default -m "not slow and not long" $(TESTS)

# Downloads some gigabytes into a fresh environment, so it is no part of the tests.
CUDA ?= cuda12
cuda-libraries:
	place=$$(mktemp -d) && trap 'rm -r "$$place"' EXIT && $(PYTHON) -m venv "$$place" && \
	"$$place/bin/pip" install --quiet '.[$(CUDA)]' && "$$place/bin/python" tests/cuda_libraries.py

.venv/oldest-ray: | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --no-deps --target $@ ray==$(OLDEST_RAY) optuna==$(OLDEST_OPTUNA)

.venv/gammapy: | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --no-deps --target $@ gammapy==2.1 iminuit regions==0.11

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.[dev]'
	touch $@ .venv/installed
