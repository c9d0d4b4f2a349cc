# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034  # The variables are for the tests.
#
# What every selftest sources. A test is a list of cases, each one line:
#
#	check "what must hold" FUNCTION [ARGUMENT]...
#
# FUNCTION runs in a subshell and fails at the first command that fails.
# Documentation/testing.rst describes the header of a test file.

set -eEu -o pipefail
shopt -s inherit_errexit
# shellcheck source=tools/vm/guest.sh
. /src/tools/vm/guest.sh

KSFT_SKIP=4
MIB=$((1024 * 1024))
PCI_DRIVER=/sys/bus/pci/drivers/nvme_qos
PARAMETERS=/sys/module/nvme_qos/parameters
SCRATCH=$(mktemp -d)
# A debug kernel keeps only a much slower drive busy, which then takes longer to measure.
SLOWNESS=${VM_SLOWNESS:-1}
# A rate is judged on one sample, long enough to outweigh a stall of the host.
SAMPLE_SECONDS=8
cases=0 failures=0 deferred=()
# Background jobs that a deferred command stops. The others are killed when the case ends.
spared_pids=()

exec {KTAP}>&1
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
trap 'rm -rf "$SCRATCH"; [ "$failures" = 0 ] || exit 1' EXIT

end_case() {
	local status=$? command pid pids=()
	set +e
	trap - ERR
	for pid in $(jobs -pr); do
		[[ " ${spared_pids[*]} " == *" $pid "* ]] || pids+=("$pid")
	done
	if [ "${#pids[@]}" != 0 ]; then
		kill "${pids[@]}"
		# A stopped job would not die, and the wait would last until the test's time limit.
		kill -CONT "${pids[@]}" 2>/dev/null
		wait "${pids[@]}"
	fi
	for command in "${deferred[@]}"; do
		eval "$command" || status=1
	done
	exit "$status"
}

# check DESCRIPTION FUNCTION [ARGUMENT]...: the output shows only if it fails.
check() {
	local status log=$SCRATCH/case.log report_error
	cases=$((cases + 1))
	# Not `(...) || status=$?`, which would switch `set -e` off inside.
	report_error=$(trap -p ERR)
	trap - ERR
	set +e
	(
		set -e
		eval "$report_error"
		trap end_case EXIT
		"${@:2}"
	) >"$log" 2>&1
	status=$?
	set -e
	eval "$report_error"

	if [ "$status" = 0 ]; then
		echo "ok $cases $1"
	elif [ "$status" = "$KSFT_SKIP" ] && [ -e "$SCRATCH/skipped" ]; then
		echo "ok $cases $1 # SKIP $(<"$SCRATCH/skipped")"
		rm "$SCRATCH/skipped"
	else
		tail -n 40 "$log" | sed 's/^/# /'
		echo "not ok $cases $1"
		failures=$((failures + 1))
	fi
}

fail() {
	echo "$*" >&2
	exit 1
}

skip() {
	echo "$*" >"$SCRATCH/skipped"
	exit "$KSFT_SKIP"
}

# After a rate has missed its mark: a debug kernel cannot keep a drive busy.
skip_if_slow() {
	[ -z "${VM_SLOWNESS:-}" ] || skip "the load ran, but this kernel is too slow for its rates"
}

# slow_drive FACTOR: $DRIVE, an ssd-emu, is that much slower still until the case ends.
#
# Shares exist only where the drive is the bottleneck. Under TCG on a slow host a
# request can cost the guest a millisecond, and then the tenants compete for its CPUs.
slow_drive() {
	[ -n "${drive_slowness:-}" ] || defer emu "$DRIVE" slow factor=1
	drive_slowness=$((${drive_slowness:-1} * $1))
	emu "$DRIVE" slow factor="$drive_slowness" >/dev/null
}

# slow_drive_if_slow FACTOR: for a case that needs a busy drive on a debug kernel too.
slow_drive_if_slow() {
	[ -z "${VM_SLOWNESS:-}" ] || slow_drive "$1"
}

# A diagnostic line that shows even if the case passes.
note() {
	echo "# $*" >&"$KTAP"
}

# defer COMMAND...: runs when the case ends, however it ends; the last one first.
defer() {
	deferred=("${*@Q}" "${deferred[@]}")
}

# expect WHAT ACTUAL OPERATOR EXPECTED, with an operator of test(1).
expect() {
	test "$2" "$3" "$4" || fail "$1: got '$2', expected $3 '$4'"
}

# expect_error MESSAGE COMMAND...: COMMAND fails and says MESSAGE.
expect_error() {
	local output
	if output=$("${@:2}" 2>&1); then
		fail "succeeded, but should fail with '$1': ${*:2}"
	fi
	[[ $output == *"$1"* ]] || fail "${*:2}: expected '$1', got: $output"
}

# use_drive DRIVE: points $DRIVE, $DISK, $DEV, $CONTROLLER and $QOS at its first disk.
use_drive() {
	local disks
	DRIVE=$1
	disks=$(drive_disks "$DRIVE") || fail "drive $DRIVE has no disk"
	DISK=${disks%%$'\n'*}
	DEV=/dev/$DISK
	CONTROLLER=/sys/block/$DISK/device
	QOS=$CONTROLLER/qos
}

unbind() {
	drive_address "$DRIVE" >"$PCI_DRIVER/unbind"
}

bind() {
	drive_address "$DRIVE" >"$PCI_DRIVER/bind" || return
	use_drive "$DRIVE"
}

need_our_driver() {
	[ -d /sys/module/nvme_qos ] || skip "needs nvme_qos"
}

need_multipath() {
	if [ -n "${VM_SLOWNESS:-}" ] && grep -qw __might_sleep /proc/kallsyms; then
		skip "this kernel warns of dm-multipath on any blocking tag set"
	fi
	modprobe -a dm-multipath dm-round-robin
}

# set_qos FILE VALUE
set_qos() {
	need_our_driver
	echo "$2" >"$QOS/$1"
}

# get_qos FILE: its value; of a choice, the selected one.
get_qos() {
	local value
	value=$(<"$QOS/$1")
	value=${value#*[}
	echo "${value%]*}"
}

# with_qos FILE VALUE: set_qos until the case ends.
with_qos() {
	need_our_driver
	defer set_qos "$1" "$(get_qos "$1")"
	set_qos "$1" "$2"
}

# with_parameter NAME VALUE: a parameter of the module, until the case ends.
with_parameter() {
	need_our_driver
	defer set_parameter "$1" "$(<"$PARAMETERS/$1")"
	set_parameter "$1" "$2"
}

set_parameter() {
	echo "$2" >"$PARAMETERS/$1"
}

# class_stat CLASS reads|read_sectors|writes|write_sectors|others|in_drive|held
class_stat() {
	local reads read_sectors writes write_sectors others in_drive held
	read -r reads read_sectors writes write_sectors others in_drive held _ <"$QOS/$1/stat"
	echo "${!2}"
}

# Nothing is left in the drive or in the scheduler.
is_drained() {
	local class in_drive held
	for class in urgent high medium low; do
		read -r _ _ _ _ _ in_drive held _ <"$QOS/$class/stat" || return 1
		[ "$in_drive$held" = 00 ] || return 1
	done
}

# Reads and writes that $DISK has completed.
completed_requests() {
	local fields
	read -ra fields <"/sys/block/$DISK/stat"
	echo $((fields[0] + fields[4]))
}

has_completed() {
	[ "$(completed_requests)" -ge "$1" ]
}

# await_requests COUNT: until $DISK has completed so many more.
await_requests() {
	wait_for 60 has_completed $(($(completed_requests) + $1)) ||
		fail "$DISK did not complete $1 requests in a minute"
}

# run_fio [OPTION]...: direct I/O on $DEV. Options before the first --name apply to all jobs.
run_fio() {
	fio --aux-path="$SCRATCH" --eta=never --output-format=terse --output=/dev/null \
		${DEV:+--filename="$DEV"} --direct=1 --ioengine=io_uring "$@"
}

drive_interrupts() {
	awk -v device="$(drive_address "$DRIVE")" '
		NR == 1 { cpus = NF }
		index($0, device) { for (i = 2; i <= cpus + 1; i++) sum += $i }
		END { print sum + 0 }' /proc/interrupts
}

# interrupts_for READS [FIO_OPTION]...: how many they raise, one at a time.
interrupts_for() {
	local before
	before=$(drive_interrupts)
	run_fio --name=reader --rw=randread --number_ios="$1" "${@:2}"
	echo $(($(drive_interrupts) - before))
}

# fio_verify [OPTION]...: random writes, read back and checked. The seed is new
# each time, so that an earlier run's data cannot stand in for a lost write.
# TCG computes a CRC bit by bit, so the checksum is another.
fio_verify() {
	run_fio --rw=randwrite --verify=xxhash --verify_fatal=1 --verify_state_save=0 \
		--randseed="$SRANDOM" "$@"
}

# verify_classes MIB_EACH [OPTION]...: fio_verify by a high, a medium and a low job at once.
verify_classes() {
	fio_verify --size="$1M" --iodepth=16 "${@:2}" \
		--name=high --prioclass=1 --prio=4 \
		--name=medium --offset="$1M" \
		--name=low --prioclass=3 --offset="$(($1 * 2))M"
}

# write_random FILE MIB [OFFSET_MIB]: new random data, to FILE and to $DEV.
write_random() {
	head -c "$2M" /dev/urandom >"$1"
	dd if="$1" of="$DEV" bs=1M seek="${3:-0}" oflag=direct status=none
}

# expect_data FILE [OFFSET_MIB]: $DEV holds FILE, a whole number of MiB.
expect_data() {
	dd if="$DEV" bs=1M skip="${2:-0}" count=$(($(stat -c %s "$1") / MIB)) iflag=direct status=none |
		cmp - "$1"
}

# read_block_under COMMAND...: one direct 4 KiB read, under such as `ionice -c3`.
read_block_under() {
	"$@" dd if="$DEV" of=/dev/null bs=4k count=1 iflag=direct status=none
}

read_block() {
	read_block_under command
}

! drive_disks 0 >/dev/null || use_drive 0
