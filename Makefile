PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/worlds

.PHONY: run test quick lint docs clean

run: .venv/installed
	$(BIN)/mcbrl run chain --samples 1000

test: .venv/installed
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

# Also drops Numba's compiled kernels.
clean:
	find mcbrl_ppl solver models tests -name __pycache__ -prune -exec rm -r {} +
