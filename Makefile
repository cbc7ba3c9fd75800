PYTHON ?= python3
BIN := .venv/bin
COMPILE := $(BIN)/uv pip compile pyproject.toml --all-extras --universal --generate-hashes \
	--python-version 3.11 --custom-compile-command "make lock" --quiet
# In a fork, `make test` leaves out the tests that came with the template.
OWN_TESTS_ONLY :=
INHERITED := $(addprefix --ignore tests/,examples pipeline setup)
# In the template, it leaves out the slow ones, unless ARGS names a file.
QUICK = $(if $(OWN_TESTS_ONLY),$(INHERITED),$(if $(findstring .py,$(ARGS)),,-m "not slow"))
PYTEST = $(BIN)/python -m pytest --dist loadgroup -n $(if $(findstring .py,$(ARGS))$(1),0,4)

.PHONY: help demo dev run check test test-all soak update lint format migration lock
.PHONY: fresh test-template bench screenshot

help: ## List these commands
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-14s %s\n", $$1, $$2}' Makefile

demo: .venv/requirements.ok ## Play the tour, then serve the playground; needs no token
	@exec $(BIN)/python bot.py demo $(ARGS)

dev: .venv/requirements.ok ## Serve the playground, and reload the bot on save
	@exec $(BIN)/python -c 'import config; config.PROJECT.launch()' demo --no-tour $(ARGS)

run: .venv/requirements.ok ## Run the bot with the settings in .env
	@exec $(BIN)/python bot.py $(ARGS)

check: .venv/requirements.ok ## Diagnose the settings, the token and the servers
	@$(BIN)/python bot.py check $(ARGS)

test: .venv/requirements-dev.ok ## Run the everyday tests; ARGS goes to pytest
	$(call PYTEST,$(OWN_TESTS_ONLY)) $(QUICK) $(ARGS)

test-all: .venv/requirements-dev.ok ## Run every test
	$(call PYTEST) $(ARGS)

soak: .venv/requirements-dev.ok ## Try generated handlers under faults, for ten minutes
	SOAK_MINUTES=10 $(BIN)/python -m pytest -n 2 --timeout 0 aiogram_keel/_tests/delivery/test_generated.py $(ARGS)

update: ## Merge the template's newest commit; takes FROM, a git URL or a path
	@$(PYTHON) -B -m template update . "$$FROM"

test-template: .venv/requirements-dev.ok ## Check recipes, reloading and make fresh on copies
	$(BIN)/python -m pytest -n 2 --timeout 1200 tests/template $(ARGS)

fresh: ## Remove the tutorial, and make this your own bot; takes NAME
	@$(PYTHON) -m template "$$NAME"

lint: .venv/requirements-dev.ok ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

format: .venv/requirements-dev.ok ## Sort imports and format the code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	@$(BIN)/python -m aiogram_keel._tests.playground.methods_table

migration: .venv/requirements-dev.ok ## Write a migration for the tables that have changed; takes NAME
	@$(BIN)/python -m aiogram_keel._storage.migrations config "$$NAME"
	@$(BIN)/ruff check --quiet --fix-only storage/migrations/versions
	@$(BIN)/ruff format --quiet storage/migrations/versions

lock: .venv/requirements-dev.ok ## Rewrite the lock files from pyproject.toml; ARGS=-U upgrades
	$(COMPILE) -o requirements.txt $(ARGS)
	$(COMPILE) -o requirements-dev.txt --group dev -c requirements.txt $(ARGS)

bench: .venv/requirements-dev.ok ## Measure against stock aiogram and python-telegram-bot
	$(BIN)/python -m benchmarks $(ARGS)

screenshot: .venv/requirements-dev.ok ## Remake the picture in the README
	$(BIN)/python -m tests.screenshot docs/playground.png

.venv/%.ok: %.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else \
		"Python 3.11 to 3.14 is needed: name one, as in make demo PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --require-hashes -r $<
	@touch $@
