# Each target sets up all that it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Each worker starts on its own half of the tests, so the two seldom compile the same kernel at once.
# The one that ends first takes over some of the other's.
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

.PHONY: demo test test-all lint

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo $(VENV)/dev: $(VENV)/%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
