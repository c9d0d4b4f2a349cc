#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# An NVMe status becomes the right error, for that request alone.
#
# machines: emu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# fails_with STATUS MESSAGE
fails_with() {
	defer emu 0 clear
	emu 0 fault error on=read status="$1" dnr=yes
	expect_error "$2" read_block
	read_block
}

retries_passing_error() {
	local before
	before=$(emu 0 stats | jq .faults_fired)
	defer emu 0 clear
	emu 0 fault error on=read count=2
	read_block
	expect "errors injected" "$(emu 0 stats | jq .faults_fired)" = $((before + 2))
}

gives_up_on_lasting_error() {
	defer emu 0 clear
	emu 0 fault error on=read count=all
	expect_error "Input/output error" read_block
}

check "unrecovered read error" fails_with 0x281 "No data available"
check "capacity exceeded" fails_with 0x81 "No space left on device"
check "invalid opcode" fails_with 0x1 "Operation not supported"
check "internal error" fails_with 0x6 "Input/output error"
check "an error without do-not-retry is retried" retries_passing_error
check "but not for ever" gives_up_on_lasting_error
