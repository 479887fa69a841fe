PYTHON ?= python3
BIN := .venv/bin
BIOME := @biomejs/biome@2.6.11

.PHONY: demo test lint lint-js docs pictures

demo: .venv/installed
	$(BIN)/python -m patchsim_bayes.fit configs/flu-regions.yaml

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/installed lint-js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lint-js:
	@if command -v npx > /dev/null; then npx --yes $(BIOME) ci --error-on-warnings; \
	else echo "The report's JavaScript was not linted, since that needs Node.js and npx is not on the PATH." >&2; fi

docs: .venv/installed
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

pictures: .venv/installed
	$(BIN)/python docs/pictures.py

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt --editable .
	$(BIN)/python -m compileall -q patchsim_bayes
	touch $@
