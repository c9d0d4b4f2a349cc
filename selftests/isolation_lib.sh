# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For the isolation tests: competing tenants, and what their classes get.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tools/bench/guest/tenants.sh
. /src/tools/bench/guest/tenants.sh

STAT_FIELDS=(reads read_sectors writes write_sectors others in_drive held
	waited wait_us measured drive_us over_target target_unmet)

# What `watch` saw: the growth of each CLASS.FIELD, and the time as `ms`.
declare -A grown

# compete 'TENANT...': runs tenants as in tools/bench/guest/tenants.sh until the case ends.
compete() {
	need_our_driver
	start_tenants "$DISK" "$1" 1
	spared_pids+=("${tenant_pids[@]}")
	defer stop_tenants
	await_spare_cpu
	pause 0.75
}

# tally SIGN: adds the counters and the clock to `grown`, or takes them off.
tally() {
	local class values index
	for class in urgent high medium low; do
		read -ra values <"$QOS/$class/stat"
		for index in "${!STAT_FIELDS[@]}"; do
			: $((grown[$class.${STAT_FIELDS[index]}] += $1 * values[index]))
		done
	done
	: $((grown[ms] += $1 * ${EPOCHREALTIME/./} / 1000))
}

# watch COMMAND...: fills `grown` with what happens meanwhile.
watch() {
	grown=()
	tally -1
	"$@"
	tally 1
}

# figure EXPRESSION: arithmetic on `grown`, such as '100 * low.reads / ms'.
figure() {
	local expression=$1 key
	for key in "${!grown[@]}"; do
		while [[ $expression =~ (^|[^a-z_.])"$key"([^a-z_]|$) ]]; do
			expression=${expression/"${BASH_REMATCH[0]}"/${BASH_REMATCH[1]}${grown[$key]}${BASH_REMATCH[2]}}
		done
	done
	echo $((expression))
}

# expect_within WHAT EXPRESSION LEAST MOST: a figure of the last `watch` is in range.
expect_within() {
	local value
	value=$(figure "$2")
	note "$1: $value"
	((value < $3 || value > $4)) || return 0
	skip_if_slow
	fail "$1: expected $3 to $4"
}

# `watch` for the one sample on which a case judges rates.
sample() {
	# Tenants that were short of CPU time as they started first spend the credit they saved.
	pause 1.5
	watch pause "$SAMPLE_SECONDS"
}

# low_gets LEAST MOST: thousandths of the reads of the high and low classes.
low_gets() {
	sample
	expect_within "low's reads in a thousand" '1000 * low.reads / (low.reads + high.reads + 1)' "$@"
}

# mount_ext4 DEVICE [OPTION]...: a new file system on $SCRATCH/mnt until the case ends.
mount_ext4() {
	mkfs.ext4 -qF -E lazy_itable_init=0,lazy_journal_init=0 "$1" 128M
	mkdir -p "$SCRATCH/mnt"
	mount "${@:2}" "$1" "$SCRATCH/mnt"
	defer umount "$SCRATCH/mnt"
}

# with_sysctl NAME VALUE [RESTORED]: until the case ends. RESTORED is a setting that NAME overrides.
with_sysctl() {
	defer sysctl -q "${3:-$1}=$(sysctl -n "${3:-$1}")"
	sysctl -q "$1=$2"
}

end_job() {
	kill -KILL "$1" 2>/dev/null || true
	wait "$1" 2>/dev/null || true
}
