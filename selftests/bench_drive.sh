#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The benchmark for real drives writes only to a drive that was confirmed.
#
# machines: one-cpu
# long: one-cpu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

BENCH=/src/tools/bench/drive

reads_only() {
	need_our_driver
	write_random "$SCRATCH/data" 1
	$BENCH "$DEV" --seconds 1 >"$SCRATCH/table"
	expect "drivers with a figure at depth 1" "$(grep -cE 'cost/read-1 +[1-9]' "$SCRATCH/table")" = 2
	expect "rows that write" "$(grep -c write "$SCRATCH/table")" = 0
	use_drive 0
	expect "the disk afterwards" "${DISK:0:5}" = nvmeq
	expect_data "$SCRATCH/data"
}

refuses() {
	need_our_driver
	use_drive 0
	expect_error "not the serial number" $BENCH "$DEV" --overwrite another
	expect writes "$(class_stat medium writes)" = 0
}

check "it reads under both drivers, and gives the drive back" reads_only
check "it refuses another drive's serial number" refuses
