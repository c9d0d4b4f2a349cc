#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each fault gets the mildest remedy that works, and the load sees no error and no wrong byte.
#
# machines: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

# Without this, the other cases could pass with a load that checks nothing.
load_notices_lost_writes() {
	begin
	start_load
	await_load
	inject power-loss on=write after=20 every=150
	wait_for 60 test -s "$LOAD.err" || fail "the load missed the loss of completed writes"
	[[ $(<"$LOAD.err") == *verify* ]] || fail "the load failed otherwise: $(<"$LOAD.err")"
}

# survives DRIVE FAULT MESSAGE [COUNTER OPERATOR NUMBER]...
survives() {
	begin "$1"
	start_load
	inject "$2"
	await_log "$3"
	stop_load
	expect_count faults_fired -ge 1 "${@:4}"
}

lost_interrupts_are_polled() {
	begin
	start_load
	inject lost-interrupt count=all
	await_log "lost an interrupt"
	tell_drive clear
	stop_load
	expect_count aborts = 0 resets = 0
}

strays_are_ignored() {
	begin
	start_load
	inject unknown-completion count=5
	inject duplicate-completion every=7 count=20
	inject duplicate-completion every=11 count=20 delay=15ms
	inject bad-head every=13 count=5
	await_count faults_fired = 50
	await_log "ignored a completion"
	stop_load
	expect_count aborts = 0 resets = 0
}

# The window is so narrow that most of the load is held when the drive fails.
settings_stand() {
	local before
	begin
	set_qos policy wrr
	set_qos low/weight 77
	set_qos window_kb 32
	set_qos "$1" "$2"
	before=$(cat "$QOS"/{policy,low/weight,window_kb,"$1"})
	start_load
	inject fatal on=write
	await_log "the controller is back"
	stop_load
	expect settings "$(cat "$QOS"/{policy,low/weight,window_kb,"$1"})" = "$before"
	read_drive_stats
	expect "shadow doorbells, power states, host memory and arbitration" \
		"$(for key in shadow_doorbells apst host_memory_bytes arbitration; do
			echo -n "${DRIVE_STATS[$key]} "
		done)" = "true true $((8 * MIB)) $3 "
}

polled_requests_are_replayed() {
	begin
	start_load --hipri --fsync=0
	inject fatal on=write
	await_log "the controller is back"
	stop_load
}

# survives_troubled_reset FAULT
survives_troubled_reset() {
	begin
	start_load
	inject "$1"
	inject fatal on=write
	await_log "the controller is back"
	stop_load
	expect_count faults_fired -ge 2
}

lost_admin_command_resets() {
	begin
	start_load
	inject lost-command on=identify
	expect_error "timed out" nvme id-ctrl "$DEV"
	await_log "the controller is back"
	nvme id-ctrl "$DEV" >/dev/null
	stop_load
}

power_loss_keeps_flushed_writes() {
	begin
	write_random "$SCRATCH/flushed" 1 10
	sync "$DEV"
	head -c 1M /dev/urandom >"$SCRATCH/forced"
	dd if="$SCRATCH/forced" of="$DEV" bs=256k seek=44 oflag=direct,dsync status=none
	inject power-loss
	expect_data "$SCRATCH/flushed" 10
	expect_data "$SCRATCH/forced" 11

	write_random "$SCRATCH/cached" 1 12
	inject power-loss
	expect_error differ expect_data "$SCRATCH/cached" 12
}

# Every write is synchronous, so each that has completed must outlive the power.
power_loss_under_load() {
	begin
	start_load --sync=dsync
	inject power-loss on=write after=20 every=150 count=3
	await_count faults_fired = 3
	stop_load
}

check "the load notices a lost write" load_notices_lost_writes
check "lost interrupts are made up for by polling" lost_interrupts_are_polled
check "a lost command is aborted and retried" \
	survives 0 "lost-command on=write" "timed out; aborting" aborts -ge 1 resets = 0
check "a late completion within the second timeout needs no reset" \
	survives 0 "late-completion delay=3s abort=fails" "timed out; aborting" aborts -ge 1 resets = 0
check "an abort that fails leads to a reset" \
	survives 0 "lost-completion on=write abort=fails" "is back" resets = 1 function_resets = 0
check "so does an abort that hangs" \
	survives 0 "lost-command on=read abort=hangs" "is back" resets = 1 function_resets = 0
check "a drive that ignores the reset gets a PCI function reset" \
	survives 0 "hang until=flr" "is back" function_resets = 1
check "fatal status leads to a reset" \
	survives 0 "fatal on=write" "is back" aborts = 0 resets = 1 function_resets = 0
check "the same with the interrupt pin" survives 2 "fatal on=write until=flr" "is back" function_resets = 1
check "unknown, duplicate and stale completions are logged and ignored" strays_are_ignored
check "held requests are replayed and completion=poll stands" settings_stand completion poll round-robin
check "so does enforcement=hardware" settings_stand enforcement hardware wrr
check "polled requests are replayed" polled_requests_are_replayed
check "a drive that fails again during its reset is reset again" survives_troubled_reset "fatal on=create-sq"
check "so is one that does not become ready once" survives_troubled_reset "never-ready starts=1"
check "a lost admin command fails and leads to a reset" lost_admin_command_resets
check "power loss keeps flushed and forced writes, and only those" power_loss_keeps_flushed_writes
check "power loss under synchronous writes loses none" power_loss_under_load
