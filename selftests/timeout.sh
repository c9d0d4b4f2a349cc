#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A drive that stops answering causes no hang and no wrong byte.
#
# machines: qemu
# driver: nvme_qos io_timeout=2
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

timeouts_logged() {
	dmesg | grep -ciE 'nvme.*time(d )?out' || true
}

has_timed_out() {
	[ "$(timeouts_logged)" -gt "$1" ]
}

# survives_stall [FIO_OPTION]...
survives_stall() {
	local load before
	[ -d "$QOS" ] || echo 2000 >"/sys/block/$DISK/queue/io_timeout"
	before=$(timeouts_logged)
	defer throttle 0 0
	# Slow enough that the load is still running when the stall begins.
	throttle 0 100
	verify_classes 2 --bs=8k "$@" &
	load=$!
	await_requests 20
	# At one command a second, most of those in flight miss their deadline.
	throttle 0 1
	wait_for 60 has_timed_out "$before" || fail "the driver logged no timeout"
	throttle 0 0
	wait "$load"
	expect state "$(<"$CONTROLLER/state")" = live
	[ ! -d "$QOS" ] || is_drained
}

keeps_settings() {
	with_qos low/weight 77
	with_qos completion poll
	survives_stall "$@"
	expect "low/weight" "$(get_qos low/weight)" = 77
	expect "completion" "$(get_qos completion)" = poll
}

check "requests that time out are retried" survives_stall
check "so are polled ones" survives_stall --hipri
check "and the settings stand, completion=poll among them" keeps_settings
