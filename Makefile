# Every target but gpu-report sets up what it needs in $(VENV). docs/development.md describes them.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
ARM_CXX ?= aarch64-linux-gnu-g++
ARGS ?=
REPORT ?= maviseg-report.json
SIZES ?= small
SM ?= sm_80
TRITON ?=
OTHER_TORCH ?=
CLANG ?= clang++
MODEL ?=

BIN := $(abspath $(VENV))/bin
NATIVE := setup.py pyproject.toml $(shell find csrc -type f)
CXX_SOURCES := $(shell find csrc tests -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
WITHOUT_AVX512 := -mno-avx512f -Wno-psabi -I$(CURDIR)/tests/native/simde -D'__builtin_cpu_supports(x)=1'
OLDEST_TRITON := $(shell sed -n 's/^OLDEST_TRITON = (\(.*\), \(.*\))/\1.\2.0/p' kernels/*/__init__.py)
# Other versions, to put before those in the environment.
OTHERS := $(if $(TRITON),build/triton-$(TRITON)) $(if $(OTHER_TORCH),build/torch-$(OTHER_TORCH))
OTHERS_PATH := $(if $(TRITON),$(CURDIR)/build/triton-$(TRITON):)$(if $(OTHER_TORCH),$(CURDIR)/build/torch-$(OTHER_TORCH))
WITH_OTHERS := $(if $(OTHERS_PATH),PYTHONPATH="$(OTHERS_PATH:%:=%)")
FOR_TESTS := $(VENV)/.installed-dev $(OTHERS)
# Each worker loads torch and some models, so there are few. Their idle threads must not spin.
PYTEST := $(WITH_OTHERS) OMP_WAIT_POLICY=passive \
	"$(BIN)/python" -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo app test test-browser test-ray test-slow test-emulated test-compile test-gpu gpu-report bench rehearse-gpu lint sanitize
.PHONY: sanitize-threads check-clang mutate test-trained test-datumaro test-ultralytics models check-avx512 check-arm check-packages check-floors clean

demo: $(VENV)/.installed
	"$(BIN)/maviseg" demo

app: $(VENV)/.installed-app
	"$(BIN)/maviseg" app $(if $(MODEL),--model "$(MODEL)") $(ARGS)

test: $(FOR_TESTS)
	$(PYTEST) $(ARGS)

# With MAVISEG_TEST_TRAINED, a model that is missing fails its tests and doesn't skip them.
test-trained: models
	MAVISEG_TEST_TRAINED=1 "$(BIN)/python" -m pytest tests/trained -m '' $(ARGS)

models: $(VENV)/.installed-dev
	"$(BIN)/python" -m tests.trained.models

test-datumaro: $(VENV)/.installed-dev build/datumaro
	MAVISEG_TEST_DATUMARO="$(CURDIR)/build/datumaro" "$(BIN)/python" -m pytest tests/exporting -k datumaro $(ARGS)

# It reports its use, so it gets no network.
test-ultralytics: $(VENV)/.installed-dev build/ultralytics
	MAVISEG_TEST_ULTRALYTICS="$(CURDIR)/build/ultralytics" unshare --net --map-root-user \
		"$(BIN)/python" -m pytest tests/exporting -k ultralytics $(ARGS)

test-browser: $(VENV)/.installed-dev
	"$(BIN)/python" -m pytest tests/app -m browser $(ARGS)

# Ray and S3's clients look for outside hosts, so they get a network that has only loopback.
ONLY_LOOPBACK := unshare --net --map-root-user sh -c 'ip link set lo up && exec "$$@"' -
test-ray: $(VENV)/.moto
	$(ONLY_LOOPBACK) "$(BIN)/python" -m pytest tests/cluster -m ray $(ARGS)

test-slow: $(FOR_TESTS)
	$(PYTEST) --dist worksteal -m slow $(ARGS)

test-emulated: $(FOR_TESTS)
	$(PYTEST) --dist worksteal tests/gpu --emulate $(SM) $(ARGS)

test-compile: $(FOR_TESTS)
	$(PYTEST) --dist worksteal tests/gpu/test_compile.py -m slow $(ARGS)

test-gpu: $(VENV)/.installed-dev
	"$(BIN)/python" -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch sees no GPU')"
	"$(BIN)/maviseg" info
	"$(BIN)/python" -m pytest tests/gpu --report "$(REPORT)" $(ARGS)

bench: $(VENV)/.installed-dev
	"$(BIN)/python" -m pytest bench --benchmark-only --report "$(REPORT)" $(ARGS)

# With the Python that is active, and nothing installed or downloaded.
gpu-report:
	$(PYTHON) -m bench.gpu_report $(ARGS)

rehearse-gpu: $(FOR_TESTS)
	$(WITH_OTHERS) "$(BIN)/python" -m bench.gpu_report --rehearse $(SIZES) $(ARGS)

lint: $(VENV)/.installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache
	"$(BIN)/clang-format" --dry-run --Werror $(CXX_SOURCES)

# $(call rebuild,CXXFLAGS,LDFLAGS,CXX): a copy of the package and its tests, in build/TARGET/lib.
define rebuild
	MAVISEG_BUILD_CUDA=0 CXX="$(or $(3),$(CXX))" CXXFLAGS="$(1)" LDFLAGS="$(2)" "$(BIN)/python" setup.py -q \
		build --build-base build/$@ --build-lib build/$@/lib
	rm -rf build/$@/lib/tests build/$@/lib/bench && cp -R tests bench pyproject.toml build/$@/lib
endef
KERNEL_TESTS = "$(BIN)/python" -m pytest tests/core tests/backends --capture=sys \
	--ignore tests/core/test_click_fit.py --ignore tests/core/test_examples.py --ignore tests/core/test_specks.py

# Python itself isn't built with ASan, so its runtime goes in first, with the C++ one that it wraps.
sanitize: $(VENV)/.installed-dev
	$(call rebuild,-O1 -g $(SANITIZERS),$(SANITIZERS))
	cd build/$@/lib && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(KERNEL_TESTS) -k "not (torch or memory or imports)" $(ARGS)

# ThreadSanitizer can't see OpenMP's barriers, so the kernels start plain threads, as after a fork.
# GCC's also needs an address space that isn't randomised.
sanitize-threads: $(VENV)/.installed-dev
	$(call rebuild,-O1 -g -fsanitize=thread,-fsanitize=thread)
	cd build/$@/lib && MAVISEG_TEST_PLAIN_THREADS=3 setarch -R env \
		TSAN_OPTIONS="halt_on_error=1 ignore_noninstrumented_modules=1" \
		LD_PRELOAD="$$($(CXX) -print-file-name=libtsan.so)" $(KERNEL_TESTS) \
		--ignore tests/backends/test_processes.py -k "not (torch or memory or imports or attention or flat)" $(ARGS)

check-clang: $(VENV)/.installed-dev
	$(call rebuild,-Werror,,$(CLANG))
	cd build/$@/lib && $(KERNEL_TESTS) -k "not torch" $(ARGS)

check-avx512: $(VENV)/.installed-dev
	$(call rebuild,$(WITHOUT_AVX512),)
	cd build/$@/lib && $(KERNEL_TESTS) -k 'avx512 or test_layers and amx' $(ARGS)

check-arm:
	mkdir -p build
	$(ARM_CXX) -O3 -std=c++17 -ffp-contract=off -fno-math-errno -Wall -static -pthread -Icsrc/cpu \
		tests/native/check_pipeline.cpp $(filter-out csrc/cpu/simd/%,$(shell find csrc/cpu -name '*.cpp')) \
		csrc/cpu/simd/portable.cpp -o build/$@
	qemu-aarch64 build/$@

# mutmut forks, which OpenMP's threads don't survive.
mutate: $(VENV)/.installed-dev
	rm -rf build/$@ && mkdir -p build/$@ && cp -R maviseg tests bench pyproject.toml build/$@
	cd build/$@ && export OMP_NUM_THREADS=1 && "$(BIN)/mutmut" run $(ARGS) && "$(BIN)/mutmut" results

check-packages: $(VENV)/.installed-dev
	bash .ci/packages "$(BIN)/python"

# The tests in an environment of its own, with each dependency that has a floor at just that version.
check-floors:
	mkdir -p build
	grep -o '"[a-z][a-z0-9_-]*>=[0-9.]*' pyproject.toml | sed 's/"//; s/>=/==/' | sort -u >build/floors.txt
	PIP_CONSTRAINT="$(CURDIR)/build/floors.txt" $(MAKE) test VENV=build/floors

clean:
	rm -rf build dist maviseg/*.so $(VENV)/.installed*

# Another Triton, to put before the one that torch came with: oldest, newest, or a version.
build/triton-%: | $(VENV)/.torch
	rm -rf $@.unfinished
	"$(BIN)/python" -m pip install --quiet --no-deps --no-compile --target $@.unfinished \
		"triton$(if $(filter newest,$*),,==$(subst oldest,$(OLDEST_TRITON),$*))"
	mv $@.unfinished $@

# Another torch. The kernels don't link it, so they aren't compiled again.
build/torch-%: | $(VENV)/.torch
	rm -rf $@.unfinished
	"$(BIN)/python" -m pip install --quiet --no-compile --target $@.unfinished "torch==$*"
	mv $@.unfinished $@

# CVAT's own reader. It would hold Pillow and pandas back, so it stays out of the environment.
build/datumaro: | $(VENV)/.torch
	rm -rf $@.unfinished
	"$(BIN)/python" -m pip install --quiet --no-compile --no-warn-conflicts --target $@.unfinished datumaro
	mv $@.unfinished $@

# YOLO's own loader. It is AGPL, so it stays out too. Of torchvision it reads only the version.
build/ultralytics: | $(VENV)/.torch
	rm -rf $@.unfinished
	"$(BIN)/python" -m pip install --quiet --no-compile --no-deps --target $@.unfinished \
		ultralytics psutil torchvision
	mv $@.unfinished $@

# An S3 server, and a way to find a node's processes.
$(VENV)/.moto: $(VENV)/.installed-dev $(VENV)/.installed-ray
	"$(BIN)/python" -m pip install --quiet "moto[server]" psutil
	touch $@

$(VENV)/.torch:
	$(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install "$(TORCH)"
	touch $@

$(VENV)/.installed: $(VENV)/.torch $(NATIVE)
	"$(BIN)/python" -m pip install -e .
	touch $@

# pip reads the extra from the package that is already installed, and so doesn't compile it again.
# If that were gone it would look the name up in the index, so `show` stops it first.
$(VENV)/.installed-%: $(VENV)/.installed
	"$(BIN)/python" -m pip show --quiet maviseg
	"$(BIN)/python" -m pip install "maviseg[$*]"
	touch $@
