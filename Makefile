PYTHON ?= python3
BIN := .venv/bin
# Every layer, without the tests that sample posteriors, start processes or run the manual.
QUICK := tests/test_public_api.py tests/worlds tests/steps/test_bad_steps.py \
	tests/solver/test_against_brute_force.py tests/solver/test_extremes.py \
	tests/graphs/test_graphs.py tests/graphs/test_analysis.py tests/bounds/test_theorem.py \
	tests/bounds/test_concentration.py tests/files/test_plans.py tests/files/test_results.py \
	tests/logs/test_reading.py tests/agents/test_beliefs_and_endings.py

.PHONY: run test test-all quick lint docs clean

run: .venv/installed
	$(BIN)/mcbrl run chain --samples 1000

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-all: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

quick: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK)

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

clean:
	find mcbrl_ppl solver models tests -name __pycache__ -prune -exec rm -r {} +
