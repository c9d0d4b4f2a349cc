# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034  # The variables are for the tests.
#
# For the tests of `pool replace`. The pool has drive 0, with the volumes db (high) and logs (low),
# which are copied in that order. $SCRATCH/VOLUME is what each must hold.

# shellcheck source=selftests/interrupt_lib.sh
. "$(dirname "$0")/interrupt_lib.sh"

OLD=0 NEW=1
REPLACE=(nvme-qos pool replace tank "$(drive_address $NEW)" --old "$(drive_address $OLD)" --yes)
FORMER='an earlier tenant'

# restore DRIVE: from its image.
restore() {
	dd if="$SCRATCH/drive$1" of="/dev/$(drive_disks "$1")" bs=4M oflag=direct conv=fsync status=none
}

make_images() {
	local volume
	{ yes "$FORMER" || true; } | head -c 12M >"$SCRATCH/drive$NEW"
	restore $NEW
	nvme-qos pool create tank "$(drive_address $OLD)" --yes
	nvme-qos volume create tank/db --size 4M --class high --no-erase
	nvme-qos volume create tank/logs --size 4M --class low --no-erase
	for volume in db logs; do
		DEV=/dev/tank/$volume write_random "$SCRATCH/first-$volume" 4
	done
	dd if="/dev/$(drive_disks $OLD)" of="$SCRATCH/drive$OLD" bs=4M count=3 iflag=direct status=none
}

# Takes away whatever a case has left, even one that has failed. A case that leaves its mark on the
# driver sets $reloads_afterwards.
clear_away() {
	emu $OLD clear >/dev/null
	emu $NEW clear >/dev/null
	DM_DISABLE_UDEV=1 dmsetup remove_all --force
	rm -rf /etc/nvme-qos.{replaced,replacing,drives} /run/nvme-qos /dev/tank
	[ -z "${reloads_afterwards:-}" ] || power_cut
}

# The pool as it is before any replacement. Images are faster than LVM.
set_up() {
	need_our_driver
	defer clear_away
	if [ ! -e "$SCRATCH/drive$OLD" ]; then
		make_images
	else
		restore $OLD
		restore $NEW
		nvme-qos pool start tank
	fi
	cp "$SCRATCH"/{first-,}db
	cp "$SCRATCH"/{first-,}logs
	rm -f "$SCRATCH"/unsure-*
}

# put VOLUME BLOCK: a durable write. If it fails, the block may hold the old data or the new.
put() {
	local block=$SCRATCH/block-$1-$2 options=(bs=4k seek="$2" status=none)
	printf '%4096s' "$SRANDOM" >"$block"
	if ! dd if="$block" of="/dev/tank/$1" "${options[@]}" oflag=direct conv=fsync; then
		echo "$2" >>"$SCRATCH/unsure-$1"
		return 1
	fi
	dd if="$block" of="$SCRATCH/$1" "${options[@]}" conv=notrunc
}

# ends PID: within a generous time, and with its status. What hangs in the kernel cannot be killed.
ends() {
	wait_for 60 has_ended "$1" || fail "a volume hangs"
	wait "$1"
}

# put_now VOLUME BLOCK: as put, but fails the case if it hangs.
put_now() {
	put "$@" &
	ends $!
}

# holds_its_data VOLUME
holds_its_data() {
	local block
	dd if="/dev/tank/$1" of="$SCRATCH/found" bs=4M iflag=direct status=none
	[ ! -e "$SCRATCH/unsure-$1" ] || while read -r block; do
		! cmp -s -n 4096 -i $((block * 4096)):0 "$SCRATCH/found" "$SCRATCH/block-$1-$block" ||
			dd if="$SCRATCH/block-$1-$block" of="$SCRATCH/$1" bs=4k seek="$block" conv=notrunc status=none
	done <"$SCRATCH/unsure-$1"
	cmp "$SCRATCH/found" "$SCRATCH/$1"
}

both_hold_their_data() {
	holds_its_data db
	holds_its_data logs
}

slot_is_paused() {
	grep -qx 1 /sys/block/dm-*/dm/suspended
}

# The replacement, with the second process that stands by for it. An ACTION of stop_at.
kill_everything() {
	local children
	# shellcheck disable=SC2154  # From stop_at.
	read -ra children <"/proc/$step_group/task/$step_group/children" || true
	[ "${#children[@]}" = 0 ] || kill -KILL "${children[@]}"
	send_signal KILL
}

# break_drive DRIVE: it fails every request from now on.
break_drive() {
	emu "$1" fault error count=all dnr=yes >/dev/null
}

# ask_for_advice pool|volume: sets $advised to the replacement that its list names, if any.
ask_for_advice() {
	local output status=0 pattern='.nvme-qos (pool replace tank nvmeq[0-9]+).'
	output=$(nvme-qos "$1" list 2>&1) || status=$?
	echo "$output"
	advised=()
	[[ $output =~ $pattern ]] || return 0
	read -ra advised <<<"${BASH_REMATCH[1]}"
	expect "the status of a list with advice" "$status" = 3
	[[ $output != *"$1 create"* ]] || fail "the list suggests starting afresh"
}

# follow_advice [OPTION]...: sets $report and $status.
follow_advice() {
	expect "words of advice" "${#advised[@]}" != 0
	status=0
	report=$(nvme-qos --json "${advised[@]}" "$@") || status=$?
	echo "$report"
}

# is_on DRIVE: the pool is whole on it alone, and comes back so after a power cut.
is_on() {
	power_cut
	reports "map(.drives[] | [.serial, .state]) == [[$(emu "$1" stats | jq .serial), \"ok\"]]" \
		pool start tank
	expect "disks under the slot" "$(cd /sys/block/dm-0/slaves && echo *)" = "$(drive_disks "$1")"
}
