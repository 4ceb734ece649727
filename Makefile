PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: install demo test lint bench clean

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("orch needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	mkdir -p .demo
	cd .demo && ../$(BIN)/orch --home home run ../docs/examples/primes.yaml
	cat .demo/primes/report.txt

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest --numprocesses 3

bench: $(READY)
	$(BIN)/python -m tests.benchmarks

clean:
	rm -rf .venv .demo
