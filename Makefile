# Each target makes the virtual environment that it needs.
PYTHON ?= python3
comma := ,

.PHONY: demo test test-newest test-lowest test-extras-newest test-extras-lowest
.PHONY: lint docs check bench

# Python compiles a module when it is first imported, and most of them never are.
PIP_INSTALL := -m pip install --quiet --no-compile

# $(call environment,folder,what to install,its size)
define environment
	@echo "Installing $(2) in $(1): $(3). This is done only once."
	$(PYTHON) -m venv $(1)
	$(1)/bin/python $(PIP_INSTALL) --editable '$(2)'
	touch $(1)/ready
endef

.venv-demo/ready: pyproject.toml
	$(call environment,.venv-demo,.,about 250 MB)

.venv/ready: pyproject.toml
	$(call environment,.venv,.[dev],2 GB or more$(comma) mostly torch and JAX)

demo: .venv-demo/ready
	@.venv-demo/bin/python benchmarks/demo.py

test: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -q -n 2 --dist worksteal

# Python itself is found when the environment is made, or given as NEWEST_PYTHON=...
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/versions.py newest-python)
LOWEST_PYTHON ?= $(shell $(PYTHON) .ci/versions.py lowest-python)

.venv-newest/ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python $(PIP_INSTALL) --editable '.[test]'
	touch $@

.venv-lowest/ready: pyproject.toml
	$(LOWEST_PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/versions.py lower-bounds > .venv-lowest/pins.txt
	.venv-lowest/bin/python $(PIP_INSTALL) --editable '.[test]' -c .venv-lowest/pins.txt
	touch $@

# These leave out the long tests of our own logic, which other versions of the libraries
# do not change.
test-lowest: LEFT_OUT := $(addprefix --ignore=tests/optimize/,confirmation driver step termination)
test-newest test-lowest: test-%: .venv-%/ready
	@.venv-$*/bin/python .ci/versions.py installed
	OMP_NUM_THREADS=1 .venv-$*/bin/python -m pytest -q -n 2 --dist worksteal --hypothesis-profile=brief -m 'not slow' $(LEFT_OUT)

# torch and JAX take several GB, which uv installs much faster than pip does.
UV_INSTALL := -m uv pip install --quiet --no-cache --editable '.[torch,jax]' hypothesis pytest

.venv-extras-newest/ready .venv-extras-lowest/ready: .venv-extras-%/ready: .venv-%/ready
	@echo "Installing the $* torch and JAX in $(@D): up to 6 GB. This is done only once."
	.venv-$*/bin/python -m venv --clear $(@D)
	$(@D)/bin/python $(PIP_INSTALL) uv
	$(@D)/bin/python $(UV_INSTALL) $(if $(filter lowest,$*),-c .venv-lowest/pins.txt)
	touch $@

# For more: make test-extras-newest EXTRAS_TESTS='tests/arrays/test_jax.py'
EXTRAS_TESTS ?= docs/arrays.rst docs/torch.rst \
	tests/arrays/test_jax.py::test_what_a_callback_changes_is_seen \
	tests/interop/test_torch_habits.py::test_a_network_with_dropout_is_trained

test-extras-newest test-extras-lowest: test-extras-%: .venv-extras-%/ready
	@.venv-extras-$*/bin/python .ci/versions.py installed
	OMP_NUM_THREADS=1 .venv-extras-$*/bin/python -m pytest -q $(EXTRAS_TESTS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy

.venv-docs/ready: pyproject.toml
	$(call environment,.venv-docs,.[docs],about 600 MB)

# The manual is built in .venv if that exists. Otherwise it is built without torch, and the
# tutorials that need torch are shown without their output.
DOCS_ENV ?= $(if $(wildcard .venv/ready)$(filter check lint test,$(MAKECMDGOALS)),.venv,.venv-docs)
WITHOUT_TORCH := -D autodoc_mock_imports=torch -D 'sphinx_gallery_conf.filename_pattern=(?<!networks)/plot'

docs: $(DOCS_ENV)/ready
	@echo "Building the manual and running its tutorials, which takes a minute or two."
	$(DOCS_ENV)/bin/sphinx-build -q -W --keep-going $(if $(filter .venv-docs,$(DOCS_ENV)),$(WITHOUT_TORCH)) docs docs/_build/html
	@echo "The manual is in docs/_build/html/index.html"

check: lint docs test

.venv-bench/ready: pyproject.toml
	$(call environment,.venv-bench,.[dev$(comma)bench],2 GB or more)

# For example: make bench NAME=speed ARGS=--huge
NAME ?= speed
bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/$(NAME).py $(ARGS)
