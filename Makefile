# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two processes, each with single-threaded BLAS, so that they do not fight over the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint docs outputs check-package benchmarks

demo: $(VENV)/.with-core
	$(BIN)/python -m mcjax.demo

test: $(VENV)/.with-test
	$(PYTEST)

test-slow: $(VENV)/.with-test $(VENV)/.with-notebooks
	$(PYTEST) -m slow --dist load

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The pages are gathered as they lie in the repository, so that their links hold in both places.
docs: $(VENV)/.with-docs
	rm -rf build/manual build/site site && mkdir -p build/manual
	cp -r docs notebooks CONTRIBUTING.md LICENSE build/manual
	cat README.md docs/contents.txt > build/manual/index.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs -d build/manual/.doctrees \
		build/manual build/site
	mv build/site site

# Reruns the manual's examples and the notebooks, and writes what they print and draw in place.
outputs: $(VENV)/.with-test $(VENV)/.with-notebooks
	$(BIN)/python tests/manual.py

check-package:
	PYTHON=$(PYTHON) bash .ci/check-package

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
