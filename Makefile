# Every target sets up what it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -c constraints.txt
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
TRAINING := .venv-training/bin
TRAINING_PINS := include/training/constraints.txt
PIN := $(BIN)/uv pip compile --quiet --all-extras --universal --python-version 3.11 --no-header --no-annotate

# `make run`, `make train` and `make ui` take every setting of the deployment, and a few options of their own.
ifneq ($(filter run train ui,$(or $(MAKECMDGOALS),run)),)
SETTINGS := $(shell PYTHONPATH=plugins $(firstword $(wildcard $(BIN)/python) $(PYTHON)) \
	-c 'from contribution_bounding.settings import SETTINGS; print(*SETTINGS)' 2>/dev/null)
$(if $(SETTINGS),,$(error Python 3.11 or later is needed: set PYTHON))
RUN_OPTIONS := $(SETTINGS) MAX_ROUNDS SEED EPSILON PORT
GIVEN := $(foreach name,$(.VARIABLES),$(if $(filter command line,$(origin $(name))),$(name)))
# Values reach the program through the environment, so that no shell ever parses them.
$(foreach name,$(filter $(RUN_OPTIONS),$(GIVEN)),$(eval export RUN_$(name) := $$(value $(name))))
# An option that is misspelt, or set before `make`, would be ignored, and with it perhaps a file of opt-outs.
$(foreach name,$(filter-out $(RUN_OPTIONS) PYTHON LOCAL_AIRFLOW_HOME BOUNDING_%,$(GIVEN)),\
	$(error Unknown option $(name). The options are: $(RUN_OPTIONS)))
$(foreach name,CAPACITY CAPACITIES ALIASES KNOWN_USERS OWNER_COLUMNS OWNERSHIP,$(if $(filter environment,$(origin $(name))),\
	$(error Give $(name) after the target, as in: make run $(name)=...)))
unexport $(RUN_OPTIONS)
endif

.PHONY: install docs run sample train ui up lint format bench constraints clean
.PHONY: test test-provider test-trainer test-quick test-system test-cluster test-compat

run: .venv/installed
	@$(BIN)/python -m include.local.run

install: .venv/installed .venv-training/installed

sample: .venv/installed
	@$(BIN)/python -m include.sample

train: .venv-training/installed
	@$(BIN)/python -m include.local.train

ui: .venv-training/installed
	@exec $(BIN)/python -m include.local.ui

up: .env
	docker compose up --build --wait
	@echo "Open http://127.0.0.1:8080 and log in as admin, with ADMIN_PASSWORD from .env."

.env:
	@$(PYTHON) -m include.deploy.new_secrets $@

test: .venv/installed-dev .venv-training/installed
	@$(MAKE) --no-print-directory --jobs=2 test-provider test-trainer

test-provider: .venv/installed-dev .venv-training/installed
	@$(BIN)/contribution-bounding warm-up # or each worker would compile the same kernels
	$(PYTEST) -m "not system"

# It prints when it has finished, since the provider's tests print at the same time.
test-trainer: .venv-training/installed
	@cd include/training && report=$$(OMP_NUM_THREADS=1 ../../$(TRAINING)/python -m pytest -q 2>&1); \
		code=$$?; printf "\nThe trainer's tests:\n%s\n" "$$report"; exit $$code

test-quick: .venv/installed-dev
	$(PYTEST) -m "not system and not slow"

test-system: .venv/installed-dev .venv-training/installed
	@# Azurite is the Azure store. Without npm to fetch it, its test skips. Later releases need Node.js 22.
	@test -x .venv-azurite/node_modules/.bin/azurite-blob || ! command -v npm >/dev/null || \
		npm install --prefix .venv-azurite --loglevel=error --no-audit --no-fund --ignore-scripts azurite@3.35.0
	$(PYTEST) -m system

test-cluster: .venv/installed-dev
	@# SeaweedFS is the S3 store. Without it, or micromamba to fetch it, the tests skip.
	@command -v weed >/dev/null || test -x .venv-seaweedfs/bin/weed || ! command -v micromamba >/dev/null || \
		micromamba create --yes --quiet --prefix ./.venv-seaweedfs --override-channels --channel conda-forge seaweedfs
	$(BIN)/python -m pytest tests/cluster

test-compat: .venv/installed-dev .venv-training/installed
	$(BIN)/python -m tests.compat $(ONLY)

lint: .venv/installed-bench .venv-training/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	cd include/training && ../../$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	cd include/training && ../../$(TRAINING)/mypy

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format --quiet .
	$(BIN)/python -m include.reference

docs: .venv/installed-dev
	$(BIN)/zensical build --strict --clean

bench: .venv/installed-bench .venv-training/installed
	$(BIN)/python -m benchmarks $(ONLY)

constraints: $(BIN)/uv
	$(PIN) pyproject.toml --group dev --group bench -o constraints.txt
	$(PIN) include/training/pyproject.toml --group include/training/pyproject.toml:dev -o $(TRAINING_PINS)

clean:
	rm -rf .venv .venv-training .venv-compat .venv-azurite .venv-seaweedfs .airflow .bench .site .cache

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON.")'
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check "$$(grep '^uv==' constraints.txt)"

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing into .venv, which takes about a minute the first time."
	@$(INSTALL) -e '.[avro,excel]'
	@touch $@

.venv/installed-dev: .venv/installed
	@$(INSTALL) -e . -r pyproject.toml --all-extras --group dev
	@touch $@

.venv/installed-bench: .venv/installed-dev
	@$(INSTALL) --group bench
	@touch $@

# An environment of its own, since dp-accounting cannot be installed beside Airflow.
# PyTorch comes through pip, which honours a machine's own source of CPU builds.
.venv-training/installed: include/training/pyproject.toml $(TRAINING_PINS) | .venv/installed
	@echo "Installing PyTorch and the trainer into .venv-training."
	@$(PYTHON) -m venv .venv-training
	@$(TRAINING)/python -m pip install --quiet --disable-pip-version-check -c $(TRAINING_PINS) torch
	@$(BIN)/uv pip install --quiet --python $(TRAINING)/python --compile-bytecode -c $(TRAINING_PINS) \
		-e 'include/training[torch,lm,s3]' --group include/training/pyproject.toml:dev
	@touch $@
