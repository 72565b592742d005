PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
OLDEST_VENV ?= .venv-oldest
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
OLDEST_NUMBA := $(shell sed -n 's/^ *"numba>=\([0-9.]*\).*/\1/p' pyproject.toml)
KERNEL_TESTS := --timeout 900 tests/compile tests/kernels tests/kalman tests/engine/step \
	tests/engine/decode/test_scan.py tests/engine/test_columns.py tests/kafka/client/test_columns.py \
	tests/kafka/client/test_batches.py tests/offline/smoothing tests/offline/estimation/test_awkward_data.py

.PHONY: demo demo-kafka test test-slow test-plain test-oldest soak bench lint docs docs-check

# The tests fill every core, and threads of linear algebra would only spin while they wait for one.
test test-slow test-plain test-oldest: export OPENBLAS_NUM_THREADS = 1

demo: $(VENV)/.runtime
	$(BIN)/streamfilter demo

demo-kafka: $(VENV)/.runtime
	$(BIN)/python -m deploy.demo_kafka $(if $(DURATION),--duration $(DURATION))

test: $(VENV)/.development
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-slow: $(VENV)/.development
	$(BIN)/pytest -m slow --numprocesses 3 --dist loadfile

test-plain: $(VENV)/.development
	STREAMFILTER_PLAIN_NUMBA=1 $(BIN)/pytest $(KERNEL_TESTS)

test-oldest: $(OLDEST_VENV)/.installed
	$(OLDEST_VENV)/bin/pytest $(KERNEL_TESTS)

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

# The oldest Numba needs its own llvmlite and an older NumPy.
$(OLDEST_VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(OLDEST_VENV)
	grep -Ev '^(numba|llvmlite|numpy)==' constraints.txt > $(OLDEST_VENV)/constraints.txt
	$(OLDEST_VENV)/bin/python -m pip install --quiet --constraint $(OLDEST_VENV)/constraints.txt \
		--editable '.[test]' numba==$(OLDEST_NUMBA)
	touch $@

# The peers pin other versions than the tests do, so they get an environment of their own.
$(BENCH_VENV)/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python -m pip install --quiet --editable . --requirement benchmarks/requirements.txt
	touch $@
