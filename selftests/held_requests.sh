#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# No request that the scheduler holds is lost, whatever happens meanwhile.
#
# machines: faults
# long: faults
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

holds_requests() {
	local class held=0
	for class in "${CLASSES[@]}"; do
		: $((held += $(class_stat "$class" held)))
	done
	((held != 0))
}

await_held() {
	wait_for 30 holds_requests || fail "no request was held"
}

# A window of 16 commands makes 1,600 requests a second at most.
start_held_load() {
	local class
	begin
	set_qos window_kb 64
	# A debug kernel could not keep a tenant's requests waiting.
	slow_drive_if_slow 32
	for class in "${CLASSES[@]}"; do
		set_qos "$class/weight" 16
	done
	LOAD_BLOCKS=128
	start_load --iodepth=24 --fsync=0
}

reset_controller() {
	echo 1 >"$CONTROLLER/reset_controller"
}

freeze_queue() {
	echo 2 >"/sys/block/$DISK/queue/nomerges"
	echo 512 >"/sys/block/$DISK/queue/nr_requests"
}

cycle_cpu() {
	echo 0 >/sys/devices/system/cpu/cpu1/online
	echo 1 >/sys/devices/system/cpu/cpu1/online
}

keeps_data() {
	local event
	start_held_load
	for event in reset_controller "inject fatal on=write" "inject error status=0x4 count=4" freeze_queue \
		cycle_cpu "set_qos completion poll" "set_qos completion irq" "set_qos policy none"; do
		await_held
		$event
		await_load 1
	done
	stop_load
}

fails_promptly() {
	start_held_load
	await_held
	inject remove
	expect_load_to_fail
	await_no_disk
}

check "data survives resets, errors, a freeze and changes of mode" keeps_data
check "a drive that is pulled out fails the requests that are held" fails_promptly
