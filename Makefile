PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-gpu lint wheel-check

demo: .venv/.installed
	$(BIN)/python -m benchmarks.demo

test: .venv/.installed
	$(PYTEST) -m "not slow"
	$(PYTEST) -m "not slow" --device=simulated

test-slow: .venv/.installed
	$(PYTEST) -m slow
	$(PYTEST) -m slow --device=simulated

test-gpu: .venv/.installed
	$(BIN)/python -m pytest -q --device=cuda

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/.installed
	bash .ci/check-install

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
