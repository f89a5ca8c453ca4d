#!/usr/bin/env bash
# Puts ONNX Runtime's library for ARM64 in build/arm64, for the tests that run the C library under QEMU.
# It is the release that JetPack 6's Python gets. A second run does nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -d build/arm64/onnxruntime/capi ] ||
    "${PYTHON:-python3}" -m pip install --quiet --disable-pip-version-check --no-deps --only-binary :all: \
        --platform manylinux_2_28_aarch64 --python-version 3.10 --target build/arm64 onnxruntime==1.23.2
