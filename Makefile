PYTHON ?= python3
BIN := .venv/bin
OLDEST_RAY := 2.56.0
PIP_FLAGS ?=

.PHONY: demo test lint setup oldest-ray cuda-libraries

demo: .venv/installed
	$(BIN)/srtsearch demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/installed-dev

# A small sweep on the oldest Ray that is supported, which shadows the installed one.
oldest-ray: .venv/oldest-ray
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && export PYTHONPATH=$(CURDIR)/.venv/oldest-ray && \
	$(BIN)/python -c "import ray; assert ray.__version__ == '$(OLDEST_RAY)'" && \
	$(BIN)/srtsearch run tests/stored/inputs/sharp.yaml --out "$$out" --set analysis.report=false

# Downloads some gigabytes into a fresh environment, so it is no part of the tests.
CUDA ?= cuda12
cuda-libraries:
	place=$$(mktemp -d) && trap 'rm -r "$$place"' EXIT && $(PYTHON) -m venv "$$place" && \
	"$$place/bin/pip" install --quiet '.[$(CUDA)]' && "$$place/bin/python" tests/cuda_libraries.py

.venv/oldest-ray: | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --no-deps --target $@ ray==$(OLDEST_RAY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.[dev]'
	touch $@ .venv/installed
