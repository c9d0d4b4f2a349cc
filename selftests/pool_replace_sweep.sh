#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Stops `pool replace` before each of its steps, in each of five ways.
# With an argument N it takes every Nth step, beginning with a different one for each way.
#
# machines: replace
# long: replace
# timeout: 14400
# shellcheck source=selftests/replace_lib.sh
. "$(dirname "$0")/replace_lib.sh"

# What is in /run and /sys goes with the machine, and is covered by the steps around it.
counts_as_step() {
	[[ $1 == 0 && $2 != *.new && $2 != *" /"@(run|sys|proc)/* ]]
}

# In a pause, the writes wait.
write_both() {
	put db "$1" &
	writers+=($!)
	put logs "$1" &
	writers+=($!)
	slot_is_paused || await_writers
}

await_writers() {
	local writer
	for writer in "${writers[@]}"; do
		ends "$writer" || [ -n "$dead" ] || fail "a write has failed"
	done
	writers=()
}

strike() {
	if [ "$1" != power ] || ! slot_is_paused; then
		write_both 0
	fi
	case $1 in
	INT | KILL) send_signal "$1" ;;
	power) kill_everything ;;
	old) dead=$OLD may_lose=1 ;;
	new)
		dead=$NEW
		# Only from the change of drives on.
		[ "$(cd /sys/block/dm-0/slaves && echo *)" != "$(drive_disks $NEW)" ] &&
			! grep -qs '"moved":{"bytes":[1-9]' /etc/nvme-qos.replacing/* || may_lose=1
		;;
	esac
	[ -z "$dead" ] || break_drive "$dead"
}

# is_sound VOLUME: it has its data, or fails, or is named in the report; and has nobody else's.
is_sound() {
	if [ -z "$may_lose" ]; then
		holds_its_data "$1"
	elif dd if="/dev/tank/$1" of="$SCRATCH/found" bs=4M iflag=direct status=none; then
		! grep -q "$FORMER" "$SCRATCH/found" || fail "$1 shows what the new drive held before"
		jq -e --arg name "$1" '.unreadable_bytes[$name] or any(.outdated_volumes[]?; . == "tank/" + $name)' \
			<<<"$report" || holds_its_data "$1"
	fi
}

survives() {
	local dead='' may_lose='' writers=() report={} status=0
	set_up
	stop_at "$2" "strike $1" "${REPLACE[@]}"
	[ -n "$stopped_at" ] || { touch "$SCRATCH/ended" && return; }
	note "$stopped_at"
	await_writers
	if [ "$1" = power ]; then
		power_cut
		nvme-qos pool start tank
	fi
	write_both 1
	await_writers
	is_sound db
	is_sound logs

	ask_for_advice pool
	if [ "${#advised[@]}" != 0 ]; then
		follow_advice --yes
		[[ $status == 0 || $status == 3 && -n $may_lose ]]
	elif [[ -z $dead && -e /sys/block/dm-0/slaves/$(drive_disks $OLD) ]]; then
		"${REPLACE[@]}"
	fi
	if [ -z "$dead" ]; then
		is_on $NEW
	elif [ -z "$may_lose" ]; then
		emu $NEW clear
		is_on $OLD
	fi
	is_sound db
	is_sound logs
}

stride=${1:-1} first=0
for way in INT KILL power old new; do
	rm -f "$SCRATCH/ended"
	for ((number = first++ * stride / 5 + 1; ; number += stride)); do
		check "$way before step $number" survives "$way" "$number"
		# A case that fails in its set-up would never reach the end.
		[[ ! -e $SCRATCH/ended && $failures -lt 10 ]] || break
	done
done
