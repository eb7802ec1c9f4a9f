PYTHON ?= python3
VENV ?= .venv
SHARED ?= ../shared
BENCH ?= $(SHARED)/bench
DEVICE ?= cpu
ROUNDS ?= 5000
SEED ?= $(shell date -u +%Y%m%d)
JOBS ?= 2
NIGHTLY ?= runs/nightly
BIN := $(VENV)/bin
# The kernels compile once, and are cached.
WARM := $(BIN)/python -c "import lobofit.preview, pipeline.worker.solving as s; s.on_cpu()"

.PHONY: demo test gpu-check repin fuzz lint bench bench-scaling bench-pipeline bench-poses bench-throughput bench-drape bench-rest bench-rigging bench-skinning bench-scheduling bench-shots bench-wardrobe bench-wrinkles ablations nightly assets

demo: $(VENV)/.base
	$(BIN)/lobofit demo runs/demo

# The tests start about a hundred Python processes. Without cached bytecode, each would compile the project again.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= LOBOFIT_SHARED="$(abspath $(SHARED))" $(BIN)/python -m pytest -n $(JOBS) --dist worksteal $(TESTS)

# All that needs a card. With none, it rehearses the same steps on the CPU.
gpu-check: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu_check "$(SHARED)"

# It refuses unless SOLVER_VERSION has risen, or a case is new.
repin: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.pinned.pins

# The tests run a short round of this. Each file that a parser fails on is kept.
fuzz: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.lobofit.io.fuzz --rounds $(ROUNDS) --seed $(SEED) --keep runs/fuzz

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.base
	$(BIN)/python -m benchmarks.cases "$(BENCH)" --device $(DEVICE)

bench-scaling bench-pipeline bench-poses: bench-%: $(VENV)/.base
	$(BIN)/python -m benchmarks.$* "$(BENCH)"

bench-rest bench-rigging: bench-%: $(VENV)/.base
	$(BIN)/python -m benchmarks.$* "$(SHARED)"

# RELEASE names a checkout of another version, to run beside this one.
bench-throughput bench-drape bench-wardrobe: bench-%: $(VENV)/.base
	$(BIN)/python -m benchmarks.$* "$(SHARED)" $(if $(RELEASE),--release "$(RELEASE)")

bench-wrinkles: $(VENV)/.base
	$(BIN)/python -m benchmarks.laboratory
	$(BIN)/python -m benchmarks.wrinkles "$(SHARED)" $(if $(RELEASE),--release "$(RELEASE)")

# BLENDER names a Python that has Blender's `bpy` wheel. ONLY chooses a part, as in ONLY="--parts sequences --clips Roll".
bench-shots: $(VENV)/.base
	$(BIN)/python -m benchmarks.shots "$(SHARED)" $(if $(BLENDER),--blender "$(BLENDER)") $(ONLY)

bench-skinning: $(VENV)/.base
	$(BIN)/python -m benchmarks.skinning "$(SHARED)"

bench-scheduling: $(VENV)/.base
	$(BIN)/python -m benchmarks.scheduling

assets: $(VENV)/.base
	test -f runs/demo/assets/tops/tee.obj || $(BIN)/lobofit demo runs/demo --assets-only

ablations: assets
	$(BIN)/lobofit run configs/ablations.yaml
	$(BIN)/python -m benchmarks.ablations runs/ablations

# Each night gets a folder of its own: in an old one, finished rows would not be redone.
nightly: TONIGHT := $(NIGHTLY)/$(shell date -u +%Y%m%dT%H%M%S)
nightly: assets
	$(BIN)/lobofit run configs/nightly.yaml "out=$(TONIGHT)" || test $$? = 1
	@test -f "$(NIGHTLY)/baseline/manifest.parquet" || { echo "There is no baseline yet. If this run looks right:"; \
		echo "  $(BIN)/lobofit baseline $(TONIGHT) $(NIGHTLY)/baseline"; exit 2; }
	$(BIN)/lobofit compare "$(NIGHTLY)/baseline" "$(TONIGHT)" --history "$(NIGHTLY)/history" \
		--junit "$(TONIGHT)/compare.xml" --markdown "$(TONIGHT)/compare.md" --html "$(TONIGHT)/compare.html"

$(VENV)/.base: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e .
	$(WARM)
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
