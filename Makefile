# Each target makes the virtual environment that it needs.
PYTHON ?= python3
comma := ,

.PHONY: demo test test-newest test-lowest lint docs check bench

# $(call environment,folder,what to install)
define environment
	$(PYTHON) -m venv $(1)
	$(1)/bin/python -m pip install --quiet --editable '$(2)'
	touch $(1)/ready
endef

.venv-demo/ready: pyproject.toml
	$(call environment,.venv-demo,.)

.venv/ready: pyproject.toml
	$(call environment,.venv,.[dev])

demo: .venv-demo/ready
	@.venv-demo/bin/python benchmarks/demo.py

test: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -q -n 2

# Python itself is found when the environment is made, or given as NEWEST_PYTHON=...
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/versions.py newest-python)
LOWEST_PYTHON ?= $(shell $(PYTHON) .ci/versions.py lowest-python)

.venv-newest/ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable '.[test]'
	touch $@

.venv-lowest/ready: pyproject.toml
	$(LOWEST_PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/versions.py lower-bounds > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --editable '.[test]' -c .venv-lowest/pins.txt
	touch $@

# These leave out the long tests of our own logic, which other versions of the libraries
# do not change.
test-newest test-lowest: test-%: .venv-%/ready
	@.venv-$*/bin/python .ci/versions.py installed
	OMP_NUM_THREADS=1 .venv-$*/bin/python -m pytest -q -n 2 --hypothesis-profile=brief -m 'not slow'

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy

docs: .venv/ready
	.venv/bin/sphinx-build -q -W --keep-going docs docs/_build/html

check: lint docs test

.venv-bench/ready: pyproject.toml
	$(call environment,.venv-bench,.[dev$(comma)bench])

# For example: make bench NAME=speed ARGS=--huge
NAME ?= speed
bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/$(NAME).py $(ARGS)
