# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Describes what scripts can rely on, a line for each thing. selftests/released/record
# runs this on a release, and released.sh on today's module and command.

# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

# shellcheck disable=SC2034  # It is for the scripts that source this.
RELEASED=/src/selftests/released

# The data of the pool's volumes.
volume_data() {
	seq --format "$1 %.0f" 2000
}

describe_files() {
	local access
	for access in r w; do
		find "$CONTROLLER/" -name power -prune -o -name "$DISK" -prune -o \
			-type f -perm "-u=$access" -printf "controller %P $access\n"
		find "/sys/block/$DISK/" -maxdepth 1 -type f -perm "-u=$access" -printf "disk %P $access\n"
		[ ! -d "$PARAMETERS" ] || find "$PARAMETERS/" -type f -perm "-u=$access" -printf "parameter %P $access\n"
	done | sed -E 's/hwmon[0-9]+/hwmonN/'
	modinfo -F parm "$VM_KO" | sed 's/:.*//; s/^/parameter /'
	find /dev -maxdepth 1 -name 'n*q0*' -printf 'node %P %y\n'
}

# describe_flags COMMAND...: and those of its subcommands.
describe_flags() {
	local word
	for word in $("$@" -h | sed -nE '
		/^Commands:/,/^$/s/^  ([a-z]+) .*/\1/p
		/^Options:/,/^$/s/^ +((-.), )?(--[-a-z]+).*/\2 \3/p'); do
		echo "usage $* $word"
		[[ $word == -* || $word == help ]] || describe_flags "$@" "$word"
	done
}

# describe_report NAME ARGUMENT...
describe_report() {
	nvme-qos --json "${@:2}" |
		jq -r --arg name "$1" 'paths | map(if type == "number" then "[]" else "." + . end) | "json \($name) \(add)"'
}

describe_reports() {
	describe_report list list
	describe_report status status "$DISK"
	describe_report health health "$DISK"
	describe_report set set "$DISK" low.weight=5
	describe_report check check
	describe_report apply apply
	describe_report export export
	describe_report pool-list pool list
	describe_report volume-list volume list
	describe_report volume-set volume set tank/logs --class low
	describe_report predict predict "$DISK" high:depth=4 low
	describe_report solve solve "$DISK" high:min=10iops
	describe_report admit admit "$DISK" low:min=10iops
	describe_report bench bench "$DISK" --time 100ms
}

# A tenant shows only while it does I/O.
describe_figures() {
	local reader
	dd if="$DEV" of=/dev/null bs=512 iflag=direct status=none &
	reader=$!
	await_requests 10
	describe_report top top "$DISK" --interval "${SLOWNESS}s"
	nvme-qos metrics "$DISK" --interval "${SLOWNESS}s" |
		sed -E 's/^# TYPE/type/; /^#/d; s/="[^"]*"//g; s/\} .*/}/; s/^/metric /'
	kill "$reader"
	wait "$reader" || true
}

describe_interface() {
	use_drive 0
	{
		describe_files
		describe_flags nvme-qos
		describe_reports
		describe_figures
	} | LC_ALL=C sort -u
}
