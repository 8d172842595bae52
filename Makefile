PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --dist loadfile --no-loadscope-reorder
# The tests start the program hundreds of times, and it must not be compiled anew for each.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-kafka quick test lint paper soak bench

demo: .venv/installed
	$(BIN)/cuped-stream demo $(ARGS)

demo-kafka: .venv/installed-dev
	exec $(BIN)/python -m examples.kafka_demo $(ARGS)

quick: .venv/installed-dev
	$(PYTEST) -n 2 --quick $(ARGS)

# Tests with servers mostly wait, so it takes more workers than cores to keep two cores busy.
test: .venv/installed-dev
	$(PYTEST) -n 4 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/installed-dev
	$(BIN)/python -m benchmarks.paper $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,spark]'
	touch $@ .venv/installed
