#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `nvme-qos why`, and the cgroups in `top` and `metrics`, against a known culprit.
#
# machines: isolation
# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

use_drive 1

TOP=/sys/fs/cgroup/why
INTERVAL=--interval=${SLOWNESS}s

# read_in CGROUP CLASS OPERAND...: a dd, which starts sooner than fio.
read_in() {
	(
		echo "$BASHPID" >"$TOP/$1/cgroup.procs"
		exec ionice -c "$2" dd if="$DEV" of=/dev/null iflag=direct status=none "${@:3}"
	) &
}

make_cgroups() {
	need_our_driver
	echo +io >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p $TOP/{db,backup,logs}
	defer rmdir $TOP/{db,backup,logs} $TOP
	echo +io >$TOP/cgroup.subtree_control
}

# shows PATTERN ARGUMENT...: nvme-qos prints that, over any number of lines.
shows() {
	local text
	text=$(nvme-qos "${@:2}" "$INTERVAL")
	[[ $text =~ $1 ]] || fail "nvme-qos ${*:2}: no '$1' in: $text"
}

names_the_culprit() {
	local victim culprit
	make_cgroups
	slow_drive $((2 * SLOWNESS))
	read_in db 2 bs=1M
	victim=$!
	read_in backup 1 bs=1M
	culprit=$!
	read_in logs 3 bs=1M
	wait_for 30 is_measured
	reports ".drives[1] | .verdict == \"slowed\" and .kept_speed < 0.6 and .due_share < 0.6
		and (.slowed_by | map(.name) == [\"/why/backup\", \"/why/logs\"] and .[0].pid == $culprit)" \
		why /why/db --interval=$((3 * SLOWNESS))s
	shows "dd\[$victim\] is slowed: it keeps.*% +/why/backup +dd\[$culprit\] +high.*Remedy: class high" \
		why "$victim"
	shows "/why .*  backup .*    dd\[$culprit\] \(high\) .*  db .*    dd\[$victim\] .*  logs " top "$DISK"
	shows 'groups_in_use\{[^}]*\} [1-9].*slowed_by_ratio\{[^}]*cgroup="/why/db",kind="cgroup",by="/why/backup"\} ' \
		metrics "$DISK"
}

is_measured() {
	[ "$(get_qos base_latency_now_us)" != 0 ]
}

knows_when_nobody_is_to_blame() {
	make_cgroups
	read_in db 2 bs=4k
	await_requests 10
	# Those of the last case count as company for 2 s.
	pause 2.5
	shows 'cgroup /why/db is not slowed: it has the drive to itself' why why/db
	shows 'cgroup /why/logs did no I/O on nvmeq0 or nvmeq1 or nvmeq2.*Ask while' why --cgroup /why/logs
	shows "did no I/O on nvmeq0 in.*It moved .* elsewhere" why $! --drive nvmeq0
	with_qos medium/max_iops 10
	reports '.drives[1] | .verdict == "slowed" and .slowed_by[0].kind == "cap"' why $! "$INTERVAL"
}

check "why names the culprits in order, and top and metrics have the tree" names_the_culprit
check "why tells a job that is alone, idle, elsewhere or capped" knows_when_nobody_is_to_blame
