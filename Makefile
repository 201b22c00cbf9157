PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint peers bench campaign docs constraints

demo: $(VENV)/demo.installed
	$(BIN)/relaygate demo

# Compiled first, because the tests start the command hundreds of times.
test: peers lint
	$(BIN)/python -m compileall -q src
	$(BIN)/pytest -q -n 3 --dist worksteal

lint: $(VENV)/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

peers:
	@sh tests/install-peers.sh

bench: peers $(VENV)/dev.installed
	$(BIN)/python -m benchmarks

campaign: peers $(VENV)/dev.installed
	$(BIN)/pytest -q -n 3 --dist worksteal -k fault_seed --fault-seeds 1..50
	$(BIN)/python -m campaign.faults
	$(BIN)/python -m campaign.soak
	$(BIN)/python -m campaign.fuzz --seconds 300

docs: $(VENV)/dev.installed
	$(BIN)/python -m docs.generate

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear $(VENV)/pinning
	$(VENV)/pinning/bin/pip install --quiet '.[demo,dev]'
	$(VENV)/pinning/bin/pip list --format freeze --exclude relaygate --exclude pip \
		--exclude setuptools > constraints.txt
	rm -r $(VENV)/pinning

$(BIN)/python:
	$(PYTHON) -m venv $(VENV) || { rm -f $@; echo "On Debian: apt-get install python3-venv"; exit 1; }

$(VENV)/demo.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[demo]'
	touch $@

$(VENV)/dev.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[demo,dev]'
	touch $@ $(VENV)/demo.installed
