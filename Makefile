PYTHON ?= python3
BIN := .venv/bin

.PHONY: docs demo test thorough lint

demo: .venv/.installed
	$(BIN)/fgnav demo --out out/demo

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

thorough: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m hypothesis --hypothesis-profile thorough

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m pip install -q -e ".[docs]"
	$(BIN)/python docs/reference.py build/docs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.installed
