# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# ssd-emu itself, under the in-tree driver: punctuality, throughput and memory.

REPORT=emulator

measure_model() {
	cargo run --quiet --release --manifest-path "$SRC/tools/Cargo.toml" -p ssd-model --example speed |
		tee -a "$results" | report "$REPORT" progress
}

measure() {
	local row rows=()
	chosen none "${drivers[@]}" || return 0
	! chosen emulator/model "${row_patterns[@]}" || measure_model
	for row in punctuality throughput memory; do
		! chosen "emulator/$row" "${row_patterns[@]}" || rows+=("$row")
	done
	[ "${#rows[@]}" = 0 ] || in_vm --driver nvme \
		--emu '--profile slow-motion --trace @RUN@/trace' \
		--emu '--profile instant --set namespace.size=64MiB' --drive size=64M --drive size=64M,image=null \
		--emu '--profile instant' --emu '--profile instant --set namespace.size=16TiB' \
		tools/bench/guest/measure-emulator "${rows[@]}"
}

write_page() {
	report emulator emulator_page --slurp "$1" >"$SRC/Documentation/bench-emulator.rst"
}
