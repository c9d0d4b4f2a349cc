# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For tests that disturb a drive under a verifying load. All act on the drive of `use_drive`.

# shellcheck source=selftests/lib.sh
[ -n "${KSFT_SKIP:-}" ] || . /src/selftests/lib.sh

CLASSES=(high medium low)
# What each job of the load writes and then reads back, over and over.
LOAD_BLOCKS=32

# tell_drive REQUEST...: a request that the emulator must accept.
tell_drive() {
	local reply
	reply=$(emu "$DRIVE" "$@")
	[[ $reply == *'"ok":true'* ]] || fail "ssd-emu refused '$*': $reply"
}

inject() {
	tell_drive fault "$@"
}

# Fills DRIVE_STATS with the emulator's counters. jq would take longer to start than this.
read_drive_stats() {
	local rest head pairs pair
	declare -gA DRIVE_STATS=()
	rest=$(emu "$DRIVE" stats)
	# Without the lists, the innermost first.
	while [[ $rest == *']'* ]]; do
		head=${rest%%']'*}
		rest=${head%'['*}${rest:${#head}+1}
	done
	IFS=, read -ra pairs <<<"${rest//[\{\}\"]/}"
	for pair in "${pairs[@]}"; do
		DRIVE_STATS[${pair%%:*}]=${pair#*:}
	done
}

drive_stat() {
	read_drive_stats
	echo "${DRIVE_STATS[$1]}"
}

# Remembers the emulator's counters and the end of the kernel log.
mark() {
	local key
	LOG_MARK=mark-$SRANDOM
	echo "$LOG_MARK" >/dev/kmsg
	declare -gA MARKED_STATS=()
	[ "$(drive_kind "$DRIVE")" = emu ] || return 0
	read_drive_stats
	for key in "${!DRIVE_STATS[@]}"; do
		MARKED_STATS[$key]=${DRIVE_STATS[$key]}
	done
}

# counted COUNTER OPERATOR NUMBER...: whether the counters have grown so since `mark`.
counted() {
	local growth
	read_drive_stats
	while [ $# != 0 ]; do
		growth=$((DRIVE_STATS[$1] - MARKED_STATS[$1]))
		test "$growth" "$2" "$3" || { MISCOUNT="$1 grew by $growth, expected $2 $3" && return 1; }
		shift 3
	done
}

expect_count() {
	counted "$@" || fail "$MISCOUNT"
}

await_count() {
	wait_for 60 counted "$@" || fail "$MISCOUNT"
}

# logged TEXT: whether the kernel has said it since `mark`.
logged() {
	local log
	log=$(busybox dmesg)
	[[ $log == *"$LOG_MARK"*"$1"* ]]
}

await_log() {
	wait_for 60 logged "$1" || fail "the kernel did not log '$1'"
}

# reads FILE VALUE
reads() {
	local value
	read -r value 2>/dev/null <"$1" && [ "$value" = "$2" ]
}

# await_value FILE VALUE
await_value() {
	wait_for 60 reads "$1" "$2" || fail "$1 is '$(cat "$1")', expected '$2'"
}

expect_health() {
	await_value "$CONTROLLER/health" "$1"
}

pci_device() {
	echo "/sys/bus/pci/devices/$(drive_address "$DRIVE")"
}

# The controller's directory, which outlives its disks.
controller_directory() {
	local directories=("$(pci_device)"/nvme_qos/*)
	echo "${directories[0]}"
}

# repair DRIVE: whatever a case has done, the next finds a sound and freshly bound drive.
repair() {
	DRIVE=$1
	[ "$(drive_kind "$DRIVE")" != emu ] || tell_drive clear
	[ -e "$(pci_device)" ] || echo 1 >/sys/bus/pci/rescan
	[ ! -e "$(pci_device)/driver" ] || unbind
	bind
}

# begin [DRIVE]: starts a case that may leave the drive in any state.
# shellcheck disable=SC2120  # The arguments are optional.
begin() {
	need_our_driver
	use_drive "${1:-0}"
	defer repair "$DRIVE"
	mark
}

# start_load [FIO_OPTION]...: three classes write, read back and check, until `stop_load`.
# They keep to the first 8 MiB; the rest of a disk is the test's.
#
# A fixed block size makes fio check each block's sequence number too, so that the data of
# an earlier round cannot stand in for a lost write.
# shellcheck disable=SC2120  # The arguments are optional.
start_load() {
	LOAD=$SCRATCH/load-$SRANDOM
	fio --aux-path="$SCRATCH" --eta=never --output-format=terse --output="$LOAD.out" \
		--trigger-file="$LOAD.stop" --filename="$DEV" --direct=1 --ioengine=io_uring --iodepth=8 --fsync=24 \
		--rw=randwrite --verify=crc32c --verify_fatal=1 --randseed="$SRANDOM" --loops=1000000 "$@" \
		--write_lat_log="$LOAD" --disable_slat=1 --disable_clat=1 --clat_percentiles=0 \
		--name=high --prioclass=1 --prio=4 --bs=4k --size=$((4 * LOAD_BLOCKS))k \
		--name=medium --offset=1M --bs=8k --size=$((8 * LOAD_BLOCKS))k \
		--name=low --prioclass=3 --offset=2M --bs=16k --size=$((16 * LOAD_BLOCKS))k \
		2>"$LOAD.err" &
	LOAD_PID=$!
	await_load 1
}

load_has_ended() {
	! kill -0 "$LOAD_PID" 2>/dev/null
}

# count_reads CLASS: into $count. `urgent_levels` can move the load's high job to the urgent class.
count_reads() {
	local urgent=0
	[ "$1" != high ] || read -r urgent _ <"$QOS/urgent/stat"
	read -r count _ <"$QOS/$1/stat"
	count=$((count + urgent))
}

# has_read HIGH MEDIUM LOW: whether the classes have completed so many reads.
has_read() {
	local class count
	[ ! -s "$LOAD.err" ] || fail "the load failed: $(head -n 10 "$LOAD.err")"
	for class in "${CLASSES[@]}"; do
		count_reads "$class"
		[ "$count" -ge "$1" ] || return 1
		shift
	done
}

# await_load [BLOCKS]: until each class has checked so many more. By default, enough to cover
# every write that has been issued so far.
await_load() {
	local class count goals=()
	for class in "${CLASSES[@]}"; do
		count_reads "$class"
		goals+=($((count + ${1:-2 * LOAD_BLOCKS})))
	done
	wait_for 90 has_read "${goals[@]}" || fail "the load on $DISK hangs"
}

# The load has seen no error and no wrong byte, and leaves nothing behind.
stop_load() {
	await_load
	: >"$LOAD.stop"
	wait "$LOAD_PID" || fail "the load failed: $(head -n 10 "$LOAD.err")"
	[ ! -s "$LOAD.err" ] || fail "the load complained: $(head -n 10 "$LOAD.err")"
	rm "$LOAD"_*.log
	expect state "$(<"$CONTROLLER/state")" = live
	wait_for 10 is_drained || fail "requests are left in the driver"
}

# The load ends with I/O errors, and has not been given a wrong byte.
#
# A disk that has gone has no size. fio takes the end of the file for a successful read, and
# complains of what its buffer held before. Its log shows such reads with a length of 0.
expect_load_to_fail() {
	local empty_reads complaints
	wait_for 60 load_has_ended || fail "the load on $DISK neither ends nor fails"
	! wait "$LOAD_PID" || fail "the load saw no error"
	empty_reads=$(awk -F ', ' '$3 == 0 && $4 == 0 { count++ } END { print count + 0 }' "$LOAD"_lat.*)
	complaints=$(grep -c 'verify' "$LOAD.err") || true
	grep -qE '^3;([^;]*;){3}[1-9]' "$LOAD.out" || fail "no job of the load has an error: $(<"$LOAD.err")"
	[ "$complaints" -le "$empty_reads" ] || fail "the load read wrong data: $(<"$LOAD.err")"
	rm "$LOAD"_*.log
}

# read_at MIB, write_at MIB: one direct 4 KiB request.
read_at() {
	dd if="$DEV" of=/dev/null bs=4k skip=$(($1 * 256)) count=1 iflag=direct status=none
}

write_at() {
	dd if=/dev/urandom of="$DEV" bs=4k seek=$(($1 * 256)) count=1 oflag=direct conv=nocreat status=none
}

await_no_disk() {
	wait_for 60 test ! -e "/sys/block/$DISK" || fail "$DISK is still there"
}

await_disk() {
	wait_for 60 drive_disks "$DRIVE" >/dev/null || fail "drive $DRIVE has no disk"
	use_drive "$DRIVE"
}

# A fresh ext4 on $MOUNT, until the case ends.
# shellcheck disable=SC2120  # The arguments are optional.
mount_file_system() {
	MOUNT=$SCRATCH/mount
	mkdir -p "$MOUNT"
	mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_journal_init=1 "${1:-$DEV}" 32M
	mount -o noinit_itable "${1:-$DEV}" "$MOUNT"
	defer unmount
}

unmount() {
	! mountpoint -q "$MOUNT" || umount "$MOUNT"
}
