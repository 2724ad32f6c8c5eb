PYTHON ?= python3
BIN := .venv/bin

.PHONY: app docs reproduce test lint refresh coverage bench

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

# Builds the manual and the API reference into the folder site. Any warning is an error.
docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

# Rewrites what is generated and committed. Needs the downloaded datasets.
refresh: .venv/installed
	$(BIN)/python -m calib.studies.derived datasets
	$(BIN)/calib reproduce --out .
	$(BIN)/python -m calib.report.reference docs
	$(BIN)/python docs/images/draw.py

# Runs each of these studies even if one before it misses its limit, and fails if any did.
run_studies = failed=; for study in $(1); do \
    OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$study || failed="$$failed $${study%% *}"; done; \
    test -z "$$failed" || { echo "Studies that missed a limit:$$failed"; exit 1; }

coverage: .venv/installed-test
	@$(call run_studies,"coverage --into docs/validation.md" "instruments --into docs/validation.md" \
	    calibration series joint ageing comparing rigs "beyond --into docs/validation.md" \
	    "networks demands coverage freed hydrants leaks faults plans tanks minima")

bench: .venv/installed-bench
	@$(call run_studies,peers startup "everyday --grow" formulas pipelines networks scada_reader large_file size)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@ .venv/installed
