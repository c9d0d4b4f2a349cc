# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Measures one row of tools/bench/scenarios. Needs tools/vm/guest.sh and `set -e`.

# shellcheck source=tools/bench/tables.sh
. /src/tools/bench/tables.sh
# shellcheck source=tools/bench/guest/tenants.sh
. "$BENCH/guest/tenants.sh"
# shellcheck source=tools/bench/guest/contenders.sh
. "$BENCH/guest/contenders.sh"
# shellcheck source=tools/bench/guest/device.sh
. "$BENCH/guest/device.sh"

RAMP_SECONDS=2
# The drive that the scenarios' depths and latency targets were chosen for.
REFERENCE_DIES=8
REFERENCE_READ_US=4000

# measure_row ROW DRIVE SECONDS [PROFILE [CONTENDER]]: prints one line of JSON for judge.jq.
#
# The contender must be loaded. The row's setting is undone afterwards.
measure_row() {
	local profile=${4:-slow-motion} contender=${5:-nvme-qos} entry setting goals tenants slowness=1
	local dies read_us write_us disk value file='' before counts tenant_list window=null rate='min=95 max=95'
	entry=$(table_entry scenarios "$1")
	read -r setting goals tenants <<<"$entry"
	read -ra tenant_list <<<"$tenants"
	entry=$(table_entry profiles "$profile")
	read -r dies read_us write_us _ <<<"$entry"
	disk=$(drive_disks "$2")

	value=${setting#*=}
	[[ $setting != *_us=* ]] || value=$((value * read_us / REFERENCE_READ_US))
	case $contender in
	nvme-qos) [ "$setting" = - ] || file=/sys/block/$disk/device/qos/${setting%=*} ;;
	iocost-free) rate="rpct=99 rlat=$value min=70 max=95" ;&
	iocost)
		configure_iocost "$disk" \
			"$(iocost_model $((dies * 1000000 / read_us)) $((dies * 1000000 / write_us)))" "$rate"
		;;
	esac
	if [ -n "$file" ]; then
		before=$(<"$file") before=${before#*[} before=${before%]*}
		echo "$value" >"$file"
	fi

	# A percentile needs as many samples on a slower drive.
	[[ $goals == shares ]] || slowness=$(((read_us + REFERENCE_READ_US - 1) / REFERENCE_READ_US))
	# More dies need more requests to keep them busy.
	start_tenants "$disk" "$tenants" $(((dies + REFERENCE_DIES - 1) / REFERENCE_DIES)) \
		--ramp_time=$((RAMP_SECONDS * slowness))
	[[ $goals != shares ]] || await_spare_cpu
	pause $((RAMP_SECONDS * slowness))
	counts=$(count_on_device "$2" $(($3 * slowness)) "${#tenant_list[@]}")
	[ "$contender" != nvme-qos ] || window=$(<"/sys/block/$disk/device/qos/window_now_kb")
	stop_tenants
	[ -z "$file" ] || echo "$before" >"$file"

	printf '{"row":"%s","contender":"%s","profile":"%s","goals":"%s","tenants":"%s",' \
		"$1" "$contender" "$profile" "$goals" "$tenants"
	printf '"window_kb":%s,"unloaded_us":%s,"p99_us":%s,%s\n' \
		"$window" "$read_us" "$(tenant_p99_us 0)" "${counts#\{}"
}

# bench_jq [OPTION]... FILTER: jq, with the definitions of judge.jq.
bench_jq() {
	jq -L "$BENCH/report" "${@:1:$#-1}" "include \"judge\"; ${*: -1}"
}
