# Each target sets up all that it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Each worker starts on its own half of the tests, so the two seldom compile the same kernel at once.
# The one that ends first takes over some of the other's.
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

.PHONY: demo test test-all lint docs

demo: $(VENV)/demo
	$(BIN)/glarp run pipelines/quickstart.yaml

test: $(VENV)/dev
	$(PYTEST) -m 'not slow'

test-all: test
	$(PYTEST) -m slow

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes the two references from the code, and builds the site in site/. A broken link or anchor fails it.
docs: $(VENV)/docs
	$(BIN)/python -m docs.make_reference
	$(BIN)/python -m docs.make_api
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo $(VENV)/dev $(VENV)/docs: $(VENV)/%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
