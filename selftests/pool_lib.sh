# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For the tests of pools and upgrades. LVM is slow to start, so the cases of a
# file build on one pool, which is called tank.

# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

# volume_disk VOLUME: such as dm-3.
volume_disk() {
	local disk
	for disk in /sys/block/dm-*; do
		[[ ! -e $disk || $(<"$disk/dm/name") != "tank-$1" ]] || echo "${disk##*/}"
	done
}

# volume_requests VOLUME: the reads and writes that it has completed.
volume_requests() {
	DISK=$(volume_disk "$1") completed_requests
}

# keeps_going VOLUME
keeps_going() {
	DISK=$(volume_disk "$1") await_requests 20
}

# reads_in_class VOLUME DRIVE CLASS: even for a real-time reader.
reads_in_class() {
	local before
	use_drive "$2"
	before=$(class_stat "$3" reads)
	DEV=/dev/tank/$1 read_block_under ionice -c1
	expect "reads of the class $3" "$(class_stat "$3" reads)" -gt "$before"
}

# start_verifying FILE: writes and checks it over and over, in the background.
start_verifying() {
	fio --name=verify --filename="$1" --size=4M --direct=1 --ioengine=io_uring --iodepth=8 \
		--rw=randwrite --verify=crc32c --verify_fatal=1 --verify_backlog=64 --verify_state_save=0 \
		--randseed="$SRANDOM" --fsync=32 --rate_iops=200 --time_based --runtime=1h --disk_util=0 \
		--eta=never --output-format=json --output="$SCRATCH/verify.json" &
	verifier=$!
	wait_for 60 has_opened "$1"
}

has_opened() {
	local jobs=() job fd
	read -ra jobs <"/proc/$verifier/task/$verifier/children" || true
	for job in "${jobs[@]}"; do
		for fd in "/proc/$job"/fd/*; do
			[ ! "$fd" -ef "$1" ] || return 0
		done
	done
	return 1
}

# Fails if it has ended by itself, met an error, or checked nothing.
stop_verifying() {
	kill "$verifier"
	wait "$verifier" || true
	sed -n '/^{/,$p' "$SCRATCH/verify.json" |
		jq -e '.jobs[0] | .error == 0 and .read.total_ios > 0' || fail "fio: $(<"$SCRATCH/verify.json")"
}

destroys_the_pool() {
	need_our_driver
	nvme-qos pool destroy tank --yes
	expect "what is left" "$(compgen -G '/sys/block/dm-*')$(compgen -G /dev/tank)" = ''
	expect_error "no drive belongs to" nvme-qos pool start tank
}
