#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Errors are retried within bounds, and blamed on the media or on the controller.
#
# machines: faults
# long: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

MAX_RETRIES=5
# Aborted for no stated reason: neither the media's nor the controller's fault.
PASSING_ERROR=0x21

passing_errors_are_retried() {
	begin
	start_load
	inject error status=$PASSING_ERROR every=17 count=20
	await_count faults_fired = 20
	stop_load
	expect_count resets = 0
	expect_health good
}

# The drive hangs with completions unannounced, and so never hears that they are consumed. Within
# the time-out, the kernel would disable the line for good.
stuck_line_is_masked() {
	begin 2
	echo 12000 >"/sys/block/$DISK/queue/io_timeout"
	start_load
	setpci -s "$(drive_address "$DRIVE")" COMMAND=400:400
	pause 0.1
	inject hang until=flr
	setpci -s "$(drive_address "$DRIVE")" COMMAND=0:400
	await_log "the controller is back"
	! logged "Disabling IRQ" || fail "the kernel has disabled the line"
	stop_load
}

# tries COUNT FAULT_OPTION...: a read that always fails reaches the drive so often.
tries() {
	begin
	inject error on=read count=all status=$PASSING_ERROR "${@:2}"
	expect_error "error reading" read_block
	expect_count faults_fired = "$1" resets = 0
}

# A disk has one timer for all its retries, which each new failure sets to now.
retries_outlast_a_disturbance() {
	local start others
	begin
	inject error on=read count=all status=$PASSING_ERROR
	for others in {1..20}; do
		(pause "0.$((others * 4 + 10))" && read_block) 2>/dev/null &
	done
	start=${EPOCHREALTIME/./}
	expect_error "error reading" read_block
	expect "milliseconds of trying" $(((${EPOCHREALTIME/./} - start) / 1000)) -ge 950
	wait
}

# The block layer marks read-ahead as fail-fast.
fail_fast_is_tried_once() {
	begin
	inject error on=read count=all status=$PASSING_ERROR
	# Closing the disk waits for its locked pages, and so for the request.
	xfs_io -r -c "fadvise -w 16m 4k" "$DEV"
	expect_count faults_fired = 1
}

deadly_command_is_given_up() {
	begin
	inject fatal on=write count=all
	expect_error "timed out" write_at 20
	expect_count faults_fired = $((MAX_RETRIES + 1))
	read_block
}

bad_block_fails_alone() {
	begin
	start_load
	inject media-error lba=$((20 * 2048)) blocks=8
	expect_error "No data available" read_at 20
	expect_error "No data available" write_at 20
	read_at 21
	expect_health media-errors
	stop_load
	expect_count resets = 0
}

isolation_can_be_turned_off() {
	begin
	inject failing warning=read-only
	rmmod nvme_qos
	load_driver nvme_qos
	mark
	expect_error "Input/output error" write_at 20
	! logged "a command failed" || fail "the write reached the drive"
	with_parameter isolate_failed N
	expect_health failed
	expect_error "error writing" write_at 20
	await_log "a command failed"
}

temperature_is_in_hwmon() {
	local sensor
	begin
	sensor=$(echo "$CONTROLLER"/hwmon*)
	start_load
	expect "name, temperature and alarm" "$(cat "$sensor"/{name,temp1_input,temp1_alarm} | xargs)" = "nvme 34850 0"
	inject temperature celsius=80
	expect_health warning
	expect "temperature and alarm" "$(cat "$sensor"/temp1_{input,alarm} | xargs)" = "79850 1"
	inject failing warning=spare
	stop_load
	expect_health warning
}

check "passing errors are retried" passing_errors_are_retried
check "retries are bounded" tries $((MAX_RETRIES + 1))
check "and last a second, whatever else fails" retries_outlast_a_disturbance
check "do-not-retry is honoured" tries 1 dnr=yes
check "so is fail-fast" fail_fast_is_tried_once
check "a command that kills the controller each time fails in the end" deadly_command_is_given_up
check "an interrupt line that stays up is masked in time" stuck_line_is_masked
check "a bad block fails its request alone" bad_block_fails_alone
check "temperature is in hwmon, and a warning stops nothing" temperature_is_in_hwmon
check "a drive that is read-only at probe is isolated, unless isolate_failed=0" isolation_can_be_turned_off
