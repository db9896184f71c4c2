PYTHON ?= python3
ARGS ?= --env CartPole-v1
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test lint report generated floors gpu

train: .venv/.core
	$(BIN)/python scripts/train.py $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

report: .venv/.dev
	$(BIN)/python benchmarks/report.py

floors:
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python -m pip install --quiet --constraint floors.txt --editable '.[dev]'
	.venv-floors/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(TESTS)

gpu: .venv/.dev
	$(BIN)/python -m pytest -k cuda
	$(BIN)/python benchmarks/bench_gpu.py

generated: .venv/.dev
	$(BIN)/python scripts/write_keywords.py
	$(BIN)/python scripts/write_reference.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.core
