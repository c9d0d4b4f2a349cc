#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Under leases, shares hold and no request is lost, whatever ends them.
#
# machines: faults
# alone: yes
# long: faults
# driver: nvme_qos lease_iops=1
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

has_leases() {
	[ "$(<"$QOS/leases_now")" -gt 0 ]
}

await_leases() {
	wait_for 30 has_leases || fail "no lease was opened"
}

# A window of 16 commands makes 1,600 requests a second at most.
begin_narrow() {
	begin
	set_qos window_kb 64
	# A debug kernel could not keep a tenant's requests waiting.
	slow_drive_if_slow 32
}

keeps_shares() {
	begin_narrow
	slow_drive 2
	compete 'high,2,iodepth=48,offset=0,size=64M medium,1,iodepth=48,hipri,offset=0,size=64M'
	await_leases
	sample
	expect_within "medium's reads in a thousand" \
		'1000 * medium.reads / (medium.reads + high.reads + 1)' 303 363
	expect "commands measured" "$(figure 'high.measured * 10')" -ge "$(figure 'high.reads * 9')"
	skip_if_slow
	await_leases

	set_qos medium/max_iops 50
	await_value "$QOS/leases_now" 0
	watch pause 2
	expect "medium's reads a second under its cap" "$(figure '1000 * medium.reads / ms')" -le 55
}

# A job runs dry at the end of each round, which ends its lease. So the rounds are long.
start_leased_load() {
	local class
	begin_narrow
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
	start_leased_load
	for event in reset_controller "inject fatal on=write" "inject error status=0x4 count=4" freeze_queue \
		cycle_cpu "set_qos completion poll" "set_qos completion irq" "set_qos policy none"; do
		await_leases
		$event
		await_load 1
	done
	stop_load
	await_value "$QOS/leases_now" 0
}

fails_promptly() {
	start_leased_load
	await_leases
	inject remove
	expect_load_to_fail
	await_no_disk
}

check "shares hold, polled or not, and a cap ends the leases" keeps_shares
check "data survives resets, errors, a freeze and changes of mode" keeps_data
check "a drive that is pulled out fails the requests that wait for a lease" fails_promptly
