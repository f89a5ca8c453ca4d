#!/bin/sh
# Runs libFuzzer on the C code. Needs Clang, and the project's Python environment active.
#
# Usage: tests/runtime/c/fuzz/run.sh [SECONDS [TARGET...]]    (default: 60 each of card, pnm and frames)
set -eu
cd "$(dirname "$0")/../../../.."
seconds=${1:-60}
[ $# -gt 1 ] && shift || set -- card pnm frames
build=build/fuzz

CC=clang cmake -S tests/runtime/c -B $build -DFUZZ=ON >/dev/null
python -m tests.runtime.c.fuzz.seeds $build/corpus
for target; do
    cmake --build $build --target "fuzz_$target" >/dev/null
    "$build/fuzz_$target" -max_total_time="$seconds" -close_fd_mask=1 -artifact_prefix=$build/ "$build/corpus/$target"
done
