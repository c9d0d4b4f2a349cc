#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Discard and write zeroes clear their range and nothing else.
#
# machines: qemu emu
# long: emu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# clears_only_its_range OFFSET_KIB LENGTH_KIB COMMAND...
#
# Both emulated drives read zeroes from discarded blocks.
clears_only_its_range() {
	write_random "$SCRATCH/data" 4
	"${@:3}" --offset "$1KiB" --length "$2KiB" "$DEV"
	dd if=/dev/zero of="$SCRATCH/data" bs=1k seek="$1" count="$2" conv=notrunc status=none
	expect_data "$SCRATCH/data"
}

# The range is longer than one Write Zeroes command can name.
clears_long_range() {
	write_random "$SCRATCH/first" 1 0
	write_random "$SCRATCH/inside" 1 99
	write_random "$SCRATCH/last" 1 100
	"$@" --offset 1MiB --length 99MiB "$DEV"
	truncate --size 1M "$SCRATCH/zeroes"
	expect_data "$SCRATCH/first" 0
	expect_data "$SCRATCH/zeroes" 99
	expect_data "$SCRATCH/last" 100
}

# Unlike blkdiscard --zeroout, this fails rather than fall back to plain writes.
WRITE_ZEROES=(fallocate --punch-hole)

check "discard" clears_only_its_range 1028 2044 blkdiscard --force
check "discard of one page" clears_only_its_range 4 4 blkdiscard --force
check "discard of 99 MiB" clears_long_range blkdiscard --force
check "write zeroes" clears_only_its_range 1025 2047 "${WRITE_ZEROES[@]}"
check "write zeroes that keep their blocks" clears_only_its_range 3 1 blkdiscard --force --zeroout
check "write zeroes of 99 MiB" clears_long_range "${WRITE_ZEROES[@]}"
