#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A drive that is gone fails its I/O and can be unbound; one that has changed is not written to.
#
# machines: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

# is_given_up FAULT...: while the load on another drive sees nothing.
is_given_up() {
	local fault directory other_load other_pid
	begin 1
	start_load --rate_iops=100
	other_load=$LOAD other_pid=$LOAD_PID

	begin 0
	directory=$(controller_directory)
	start_load
	for fault; do
		inject "$fault"
	done
	expect_load_to_fail
	await_no_disk
	expect "state and health" "$(cat "$directory"/{state,health} | xargs)" = "dead lost"
	expect_error "No such device" tee "$directory/reset_controller" <<<1
	unbind

	use_drive 1
	LOAD=$other_load LOAD_PID=$other_pid
	stop_load
	expect "the other drive's health" "$(<"$CONTROLLER/health")" = good
}

# The drive stops first, so that whatever it is sent from then on arrives after its change.
# come_back_changed CHANGE
come_back_changed() {
	start_load
	inject hang
	inject change-identity "$1"
	mark
	inject fatal
	expect_load_to_fail
}

another_drive_is_not_written_to() {
	begin
	come_back_changed serial=stranger
	await_log "another drive has come back"
	await_no_disk
	expect_count writes = 0 flushes = 0
}

another_format_is_not_written_to() {
	local old
	begin
	defer inject change-identity block_size=512
	exec {old}<>"$DEV"
	# Stays dirty in the page cache, as the disk is open.
	head -c 4096 /dev/urandom >&"$old"
	come_back_changed block_size=4096
	await_value "/sys/block/$DISK/queue/logical_block_size" 4096
	! dd if=/dev/zero bs=4k count=1 conv=fsync 1>&"$old" || fail "the old disk took a write"
	exec {old}>&-
	expect_count writes = 0
	write_random "$SCRATCH/data" 1
	expect_data "$SCRATCH/data"
}

check "a drive that is pulled out" is_given_up remove
check "a drive that no reset revives" is_given_up "fatal until=clear"
check "a drive that never becomes ready again" is_given_up never-ready fatal
check "a drive that comes back as another" another_drive_is_not_written_to
check "a drive that comes back with another format" another_format_is_not_written_to
