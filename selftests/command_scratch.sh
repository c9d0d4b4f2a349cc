#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `calibrate --scratch` measures writes, keeps the data, and leaves nothing.
#
# machines: pools
# long: pools
# timeout: 900
# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

MNT="$SCRATCH/a mount"
CALIBRATE=(calibrate drive2 --sizes 64k --time 100ms --output "$SCRATCH/profile")
HAS_WRITES='.curves | map(.op) == ["read", "write"]'
use_drive 2

refuses_without_room() {
	expect_error "is in no pool" nvme-qos "${CALIBRATE[@]}" --scratch
	expect_error "is not in a writable" nvme-qos "${CALIBRATE[@]}" --scratch=/tmp
}

free_kib() {
	sync -f "$MNT"
	df --output=avail "$MNT" | tail -n 1
}

# mount_new DEVICE MKFS...: until the case ends.
mount_new() {
	"${@:2}" "$1"
	mkdir -p "$MNT"
	mount "$1" "$MNT"
	defer umount "$MNT"
	head -c 2M /dev/urandom | tee "$SCRATCH/data" >"$MNT/data"
}

# uses_a_file DEVICE MKFS...
uses_a_file() {
	local free files
	mount_new "$@"
	free=$(free_kib) files=$(ls -A "$MNT")
	reports "$HAS_WRITES" "${CALIBRATE[@]}" --scratch ${SIZE:+"$SIZE"}
	expect_error "is free" nvme-qos "${CALIBRATE[@]}" --scratch="$MNT" --scratch-size 1GiB
	expect "files" "$(ls -A "$MNT")" = "$files"
	expect "free KiB" "$(free_kib)" -ge $((free - 1024))
	dd if="$MNT/data" iflag=direct bs=1M status=none | cmp - "$SCRATCH/data"
}

# Only drive 0 is large enough for it.
uses_a_file_on_xfs() {
	use_drive 0
	CALIBRATE[1]=$DISK
	SIZE=--scratch-size=16MiB uses_a_file "$DEV" mkfs.xfs -qf -d size=320m
}

# With data=journal, ext4 takes direct writes into the page cache.
notices_a_cache() {
	local output
	mkfs.ext4 -qF "$DEV"
	tune2fs -o journal_data "$DEV"
	mount_new "$DEV" true
	output=$(nvme-qos "${CALIBRATE[@]}" --scratch 2>&1) && fail "it has measured the cache"
	[[ $output =~ "did not all reach"|"others caused" ]] || fail "$output"
}

has_volumes() {
	reports "length == $1" volume list
}

uses_a_volume() {
	need_our_driver
	nvme-qos pool create tank drive2 --yes
	nvme-qos volume create tank/db --size 8M
	DEV=/dev/tank/db write_random "$SCRATCH/data" 8
	reports "$HAS_WRITES" "${CALIBRATE[@]}" --scratch
	has_volumes 1
	DEV=/dev/tank/db expect_data "$SCRATCH/data"
}

# stop_with SIGNAL
stop_with() {
	local pid status=0
	nvme-qos calibrate drive2 --scratch --output "$SCRATCH/unfinished" 2>"$SCRATCH/log" &
	pid=$!
	wait_for 60 grep -q "temporary volume" "$SCRATCH/log"
	kill "-$1" $pid
	wait $pid || status=$?
	expect status "$status" = $((128 + $(kill -l "$1")))
	[ ! -e "$SCRATCH/unfinished" ]
}

leaves_no_volume() {
	need_our_driver
	stop_with TERM
	has_volumes 1
	stop_with KILL
	[[ $(nvme-qos pool list 2>&1) == *"is left from"* ]]
	nvme-qos pool start tank
	has_volumes 1
}

uses_a_file_in_a_full_pool() {
	need_our_driver
	nvme-qos volume create tank/rest --size 76M --no-erase
	uses_a_file /dev/tank/rest mkfs.ext4 -qF -E lazy_itable_init=0,lazy_journal_init=0
}

check "it needs room on that drive" refuses_without_room
check "it uses a file on ext4" uses_a_file "$DEV" mkfs.ext4 -qF -E lazy_itable_init=0,lazy_journal_init=0
check "it uses a file on XFS" uses_a_file_on_xfs
check "it uses a file on Btrfs" uses_a_file "$DEV" mkfs.btrfs -qf --mixed -d single -m single
check "it refuses a file system that does not write in place" notices_a_cache
check "it uses a volume of a pool" uses_a_volume
check "no volume outlasts a signal, or the next start after kill -9" leaves_no_volume
check "it uses a file on a volume if the pool is full" uses_a_file_in_a_full_pool
check "the pool is destroyed" destroys_the_pool
