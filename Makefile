PYTHON ?= python3
BIN := .venv/bin

.PHONY: app reproduce test lint refresh coverage bench

reproduce: .venv/installed
	@$(BIN)/calib reproduce

app: .venv/installed-app
	@$(BIN)/calib app

test: .venv/installed-test
	$(BIN)/pytest -q -rfEs -n 2 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict calib
	$(BIN)/lint-imports

# Rewrites what is generated and committed. Needs the downloaded datasets.
refresh: .venv/installed
	$(BIN)/python -m calib.studies.derived datasets
	$(BIN)/calib reproduce --out .
	$(BIN)/python -m calib.report.reference docs
	$(BIN)/python docs/images/draw.py

coverage: .venv/installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.coverage --into docs/validation.md
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.instruments --into docs/validation.md
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.comparing
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.rigs
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.beyond --into docs/validation.md
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.networks demands coverage freed leaks faults plans tanks minima

# Each runs even if one before it misses its target.
bench: .venv/installed-bench
	@status=0; for name in peers startup formulas pipelines networks scada_reader large_file app; do \
	    OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@ .venv/installed
