# Every target sets up what it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -c constraints.txt

# Values reach the program through the environment, so that no shell ever parses them.
RUN_OPTIONS := INPUT OUTPUT CAPACITY CAPACITIES ORDER MAX_ROUNDS SEED MODE ID_COLUMN OWNER_COLUMNS \
	OWNER_SEPARATOR OWNERSHIP WEIGHT_COLUMN
$(foreach name,$(RUN_OPTIONS),$(if $(filter command line,$(origin $(name))),\
	$(eval export RUN_$(name) := $$(value $(name)))))
unexport $(RUN_OPTIONS)

.PHONY: run test test-quick lint format bench constraints clean

run: .venv/installed
	@$(BIN)/python -m include.local.run

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup

test-quick: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format --quiet .

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

constraints: $(BIN)/uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --group dev --group bench --universal \
		--python-version 3.11 --no-header --no-annotate -o constraints.txt

clean:
	rm -rf .venv .airflow .bench

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON.")'
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check "$$(grep '^uv==' constraints.txt)"

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing into .venv, which takes about a minute the first time."
	@$(INSTALL) -e .
	@touch $@

.venv/installed-dev: .venv/installed
	@$(INSTALL) -e . -r pyproject.toml --all-extras --group dev
	@touch $@

.venv/installed-bench: .venv/installed-dev
	@$(INSTALL) --group bench
	@touch $@
