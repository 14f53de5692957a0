PYTHON ?= python3
BIN := .venv/bin
FGNAV_DATA ?= ../shared/data
STARTS ?= 1
# Each worker has one core, on which a second thread of BLAS would only spin.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: docs demo studies test thorough lint

demo: .venv/.installed
	$(BIN)/fgnav demo --out out/demo

test: .venv/.installed-dev .venv/.tried-rclpy
	$(PYTEST)

thorough: .venv/.installed-dev
	$(PYTEST) -m hypothesis --hypothesis-profile thorough

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Both studies resume; delete out/studies after a change to the code.
studies: .venv/.installed
	$(BIN)/fgnav bench aerial --runs 45 --out out/studies/aerial
	$(BIN)/fgnav bench --recordings "$(FGNAV_DATA)" --runs $(STARTS) --out out/studies/recordings
	cd out/studies && pdflatex -interaction=batchmode ../../benchmarks/studies.tex

docs: .venv/.installed
	$(BIN)/python -m pip install -q -e ".[docs]"
	$(BIN)/python docs/reference.py build/docs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.installed

# A real ROS 2 client for the node's tests, which skip on a platform that has no wheels of it.
RCLPY := rclpy rmw-fastrtps-cpp sensor-msgs nav-msgs diagnostic-msgs
.venv/.tried-rclpy: | $(BIN)/python
	$(PYTHON) -m venv .venv/rclpy
	.venv/rclpy/bin/pip install -q --only-binary cyclonedds cyclonedds $(RCLPY:%=ros-jazzy-%) || rm -r .venv/rclpy
	touch $@
