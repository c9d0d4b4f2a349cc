#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A replacement that is cut short loses no write and hangs no volume, and one command finishes it.
# pool_replace_sweep.sh stops it at every step.
#
# machines: replace
# timeout: 900
# shellcheck source=selftests/replace_lib.sh
. "$(dirname "$0")/replace_lib.sh"

# replace_until PAUSE STEP ACTION: stops at the first STEP from that pause on.
# The pauses are for LVM's metadata, db, logs, and the change of drives.
replace_until() {
	local wanted=$1 pattern=$2 pauses=0
	# shellcheck disable=SC2329  # stop_at calls it.
	counts_as_step() {
		[[ $2 != dm-suspend* ]] || pauses=$((pauses + 1))
		[[ $1 == 0 && $pauses -ge $wanted ]]
	}
	stop_at "$pattern" "$3" "${REPLACE[@]}"
	expect "the step" "$stopped_at" != ''
}

# The write comes once db is mirrored, and may have to wait for the next pause.
interrupted_on_a_read_only_drive() {
	local writer
	set_up
	reloads_afterwards=1
	emu $OLD fault failing warning=read-only
	# shellcheck disable=SC2016  # It is expanded later.
	replace_until 3 'dm-suspend*' 'put db 0 & writer=$!; pause 1; send_signal INT'
	ends "$writer"
	put_now db 1
	both_hold_their_data
	expect_error "pool replace tank nvmeq" nvme-qos volume create tank/more --size 4M

	# The old drive still has its label, and comes first.
	power_cut
	break_drive $NEW
	nvme-qos pool start --disk "$(drive_disks $OLD)"
	[ ! -e /dev/tank/db ]
	emu $NEW clear
	nvme-qos pool start --disk "$(drive_disks $NEW)"
	both_hold_their_data
	ask_for_advice volume
	follow_advice
	expect status "$status" = 0
	is_on $NEW
	both_hold_their_data
}

killed_in_a_pause() {
	set_up
	use_drive $OLD
	set_qos low/max_iops 9000
	replace_until 3 'dm-load*' 'send_signal KILL'
	put_now db 0
	put_now logs 0
	expect "the cap" "$(get_qos low/max_iops)" = 9000
	# Naming the old drive takes it all back.
	nvme-qos pool replace tank "$(drive_address $OLD)"
	is_on $OLD
	both_hold_their_data
}

resumes_after_a_power_cut() {
	local before
	set_up
	replace_until 3 'dm-suspend*' 'put db 0; put logs 0; kill_everything'
	power_cut
	rm -rf /etc/nvme-qos.{replaced,replacing}
	before=$(emu $NEW stats | jq .write_bytes)
	"${REPLACE[@]}"
	expect "bytes written again" $(($(emu $NEW stats | jq .write_bytes) - before)) -lt $((5 * MIB))
	is_on $NEW
	both_hold_their_data
	reads_in_class db $NEW high
}

outlives_the_old_drive() {
	set_up
	reloads_afterwards=1
	replace_until 3 'dm-suspend*' "put db 0; emu $OLD fault fatal until=clear"
	put_now db 1
	holds_its_data db
	DEV=/dev/tank/logs expect_error "Input/output error" read_block
	ask_for_advice volume
	expect_error "MiB of tank/logs that were not copied" nvme-qos "${advised[@]}"
	follow_advice --yes </dev/tank/db
	jq -e '.lost_volumes == ["tank/logs"] and .pool.drives[0].volumes == ["db"]' <<<"$report"
	holds_its_data db
}

outlives_the_new_drive() {
	local writer
	set_up
	# shellcheck disable=SC2016  # It is expanded later.
	replace_until 3 'dm-suspend*' 'break_drive $NEW; put db 0 & writer=$!; pause 1'
	expect status "$stopped_status" = 1
	ends "$writer"
	# It returns, and still says that it has db.
	emu $NEW clear
	is_on $OLD
	both_hold_their_data
}

# The mirror holds the flush, forgets its failure, and then writes to the old drive alone.
fail_a_flush_and_write() {
	local block
	emu $NEW fault error on=flush dnr=yes
	sync /dev/tank/db &
	flusher=$!
	wait_for 30 grep -qx 1 "/sys/block/$(drive_disks $NEW)/failed_flushes"
	for block in 0 1 2; do
		printf '%4096s' "$SRANDOM" | tee "$SCRATCH/block" |
			dd of=/dev/tank/db bs=4k seek=$block iflag=fullblock oflag=direct status=none
		dd if="$SCRATCH/block" of="$SCRATCH/db" bs=4k seek=$block conv=notrunc status=none
	done
}

outlives_a_failed_flush() {
	local flusher
	set_up
	replace_until 3 'dm-suspend*' fail_a_flush_and_write
	ends "$flusher"
	both_hold_their_data
}

outlives_a_moment_without_power() {
	set_up
	replace_until 2 'dm-load*' "emu $NEW fault power-loss"
	expect status "$stopped_status" = 0
	both_hold_their_data
}

reports_what_only_the_new_drive_had() {
	set_up
	replace_until 2 'dm-resume*' 'send_signal TERM' 2>"$SCRATCH/said"
	grep "pool replace tank nvmeq" "$SCRATCH/said"
	put_now db 0
	break_drive $NEW
	power_cut
	expect_error "pool replace tank nvmeq" nvme-qos pool start tank
	[ ! -e /dev/tank/db ]
	ask_for_advice pool
	expect_error "what was written to tank/db since" nvme-qos "${advised[@]}"
	follow_advice --yes
	expect status "$status" = 3
	jq -e '.outdated_volumes == ["tank/db"]' <<<"$report"
	cmp /dev/tank/db "$SCRATCH/first-db"
	holds_its_data logs
}

# As after a run without --old that was killed once it had added the new drive.
gives_up_a_drive_for_a_member() {
	set_up
	nvme-qos pool add tank "$(drive_address $NEW)" --yes
	break_drive $OLD
	reports '.lost_volumes == ["tank/db", "tank/logs"] and (.pool.drives | map(.state)) == ["ok"]' \
		pool replace tank "$(drive_address $NEW)" --yes
}

has_held_requests() {
	[ "$(class_stat low held)" != 0 ]
}

# The cap needs over an hour for what it holds, and longer for the copy of logs.
no_cap_holds_up_a_pause() {
	local drive reader replacer
	set_up
	reloads_afterwards=1
	for drive in $NEW $OLD; do
		use_drive "$drive"
		set_qos low/max_bps 1024
	done
	dd if=/dev/tank/logs of="$SCRATCH/capped" bs=4M iflag=direct status=none &
	reader=$!
	wait_for 30 has_held_requests
	"${REPLACE[@]}" &
	replacer=$!
	if ! wait_for 120 has_ended "$replacer"; then
		for drive in $NEW $OLD; do
			use_drive "$drive"
			set_qos low/max_bps 0
		done
		fail "the replacement waits for the cap"
	fi
	wait "$replacer"
	ends "$reader"
	cmp "$SCRATCH"/{capped,logs}
	use_drive $NEW
	expect "the policy and the cap" "$(get_qos policy) $(get_qos low/max_bps)" = "time 1024"
}

check "Ctrl-C keeps a write that the old drive refused" interrupted_on_a_read_only_drive
check "kill -9 leaves no volume paused, and the old drive can stay" killed_in_a_pause
check "after a power cut the copy goes on where it was" resumes_after_a_power_cut
check "what was copied outlives the old drive" outlives_the_old_drive
check "every write outlives the new drive" outlives_the_new_drive
check "and a flush that it fails" outlives_a_failed_flush
check "and the loss of its cache" outlives_a_moment_without_power
check "writes that only a dead new drive had are reported" reports_what_only_the_new_drive_had
check "giving up a drive can be finished too" gives_up_a_drive_for_a_member
check "no cap holds up a pause" no_cap_holds_up_a_pause
