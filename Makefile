PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo demo-kafka test test-slow soak bench lint docs docs-check

demo: $(VENV)/.runtime
	$(BIN)/streamfilter demo

demo-kafka: $(VENV)/.runtime
	$(BIN)/python -m deploy.demo_kafka --duration $(or $(DURATION),30)

test: $(VENV)/.development
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-slow: $(VENV)/.development
	$(BIN)/pytest -m slow

soak: $(VENV)/.development
	STREAMFILTER_SOAK_SECONDS=$(or $(DURATION),1800) $(BIN)/pytest -m slow tests/kafka/worker/test_soak.py

bench: $(BENCH_VENV)/.installed
	$(BENCH_VENV)/bin/python -m benchmarks $(BENCH)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.development
	$(BIN)/python -m docs.generate
	$(BIN)/mkdocs build

docs-check: $(VENV)/.development
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test,lint]'
	touch $@ $(VENV)/.runtime

# The peers pin other versions than the tests do, so they get an environment of their own.
$(BENCH_VENV)/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python -m pip install --quiet --editable . --requirement benchmarks/requirements.txt
	touch $@
