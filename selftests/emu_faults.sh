#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each fault of ssd-emu sends the in-tree driver down the recovery path that it is meant to.
# A duplicate completion is left to fault_recovery.sh: that driver has no such path,
# and ends the request twice unless its tag happens to have been used again.
#
# machines: emu-presets
# long: emu-presets
# driver: nvme
# shellcheck source=selftests/emu_lib.sh
. "$(dirname "$0")/emu_lib.sh"

# has_said MARK MESSAGE
has_said() {
	[[ $(dmesg) == *"$1"*"$2"* ]]
}

# recovers MESSAGE FAULT...: the data survives, and the kernel says MESSAGE.
recovers() {
	local mark="case $SRANDOM"
	echo "$mark" >/dev/kmsg
	inject "${@:2}"
	dd if="$SCRATCH/data" of="$DEV" bs=64k skip=$((cases % 16)) count=1 oflag=direct,dsync status=none
	dd if="$DEV" bs=64k count=1 iflag=direct status=none |
		cmp --bytes=64K --ignore-initial=0:$((cases % 16 * 64))K - "$SCRATCH/data"
	wait_for 10 has_said "$mark" "$1" || fail "the kernel did not say '$1'"
}

retries_unless_told_not_to() {
	inject error on=read count=2
	read_block
	expect "armed faults" "$(counter '.faults_armed | length')" = 0
	inject error on=read dnr=yes
	expect_error "error reading" read_block
}

loses_only_unflushed_data() {
	write_random "$SCRATCH/flushed" 1
	nvme flush "$DEV"
	write_random "$SCRATCH/lost" 1
	inject power-loss
	expect_data "$SCRATCH/flushed"
}

# disappears DRIVE FAULT...: the driver gives the drive up at its next reset.
disappears() {
	use_drive "$1"
	inject "${@:2}"
	echo 1 >"$CONTROLLER/reset_controller" || true
	wait_for 30 grep -qx dead "$CONTROLLER/state"
}

head -c 1M /dev/urandom >"$SCRATCH/data"
echo 300 >"/sys/block/$DISK/queue/io_timeout"
check "a lost interrupt is polled for" recovers "completion polled" lost-interrupt
check "a lost command is aborted" recovers "Abort status: 0x0" lost-command
check "a failed abort leads to a reset" recovers "reset controller" lost-completion abort=fails
check "a late completion times out" recovers "aborting" late-completion delay=20s
check "an unknown completion is ignored" recovers "invalid id 65534" unknown-completion
check "a fatal status leads to a reset" recovers "controller is down" fatal
check "a wedged controller gets a function reset" recovers "after pcie flr" fatal until=flr
check "errors are retried, unless they say not to" retries_unless_told_not_to
check "a power loss drops what was not flushed" loses_only_unflushed_data
check "a removed drive is given up" disappears 3 remove
check "so is one that never gets ready" disappears 0 never-ready
