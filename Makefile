PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
BIOME ?= .venv/biome/bin/biome

.PHONY: install demo test test-real lint check-wheel bench clean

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

.venv/biome/bin/biome: | $(READY)
	@command -v micromamba >/dev/null || { echo "Linting the dashboard needs Biome 2.3: install micromamba to fetch it, or give make BIOME=/path/to/biome" >&2; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv/biome" --override-channels --channel conda-forge biome=2.3

# In the tests, a real Prometheus scrapes the server and evaluates the example alert rules.
test-real: .venv/prometheus/bin/prometheus
.venv/prometheus/bin/prometheus: | $(READY)
	@command -v micromamba >/dev/null || { echo "The real tests need Prometheus: install micromamba to fetch it" >&2; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv/prometheus" --override-channels --channel conda-forge "prometheus>=2.34"

lint: $(READY) $(BIOME)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIOME) ci --error-on-warnings --colors=off

# This needs only Python, bash and the usual shell utilities.
test: $(READY)
	$(BIN)/pytest --numprocesses 3 -m "not real"

# Real MCP servers for the tests. They run on an older SDK, so they have their own environment.
.mcp-servers/installed: tests/agents/mcp-servers.txt
	$(PYTHON) -m venv .mcp-servers
	.mcp-servers/bin/pip install --quiet --requirement $<
	touch $@

# The real AI tools for the tests. docs/reference/ai-tools.md names the same versions.
.ai-tools/installed: tests/prompts/ai-tools.txt
	mkdir -p .ai-tools
	npm install --prefix .ai-tools --no-save --no-package-lock --ignore-scripts --no-audit --no-fund $$(grep '^@' $<)
	$(PYTHON) -m venv .ai-tools/aider
	.ai-tools/aider/bin/pip install --quiet $$(grep '^aider' $<)
	touch $@

# The accessibility checker that the tests run on the dashboard.
.axe/installed: tests/dashboard/axe.txt
	mkdir -p .axe
	npm install --prefix .axe --no-save --no-package-lock --ignore-scripts --no-audit --no-fund $$(cat $<)
	touch $@

# This needs git, openssl, ps, ip, chromium, Node.js 20 with npm, and root with Slurm.
test-real: $(READY) .axe/installed .mcp-servers/installed .ai-tools/installed
	$(BIN)/pytest --numprocesses 3 -m real

# As the tests do it, but into an environment that gets its dependencies from the package index.
check-wheel: $(READY)
	ORCH_TESTS_FETCH=1 $(BIN)/pytest tests/install -k wheel

# The tools that the benchmarks compare orch with.
.peers/installed: tests/benchmarks/peers.txt
	@command -v micromamba >/dev/null || { echo "The benchmarks need pueue and GNU parallel from conda-forge: install micromamba to fetch them" >&2; exit 1; }
	$(PYTHON) -m venv .peers
	.peers/bin/pip install --quiet --requirement $<
	micromamba create --quiet --yes --prefix "$(CURDIR)/.peers/conda" --override-channels --channel conda-forge pueue=4.0.3 parallel
	touch $@

bench: $(READY) .peers/installed
	$(BIN)/python -m tests.benchmarks

clean:
	rm -rf .venv .peers .mcp-servers .ai-tools .axe .demo
