#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A cgroup gets its weight's share, whatever its number of processes.
#
# machines: isolation
# alone: yes
# shellcheck source=selftests/daemon_lib.sh
. "$(dirname "$0")/daemon_lib.sh"

use_drive 1

# read_in CGROUP PROCESSES DEPTH
read_in() {
	(
		echo $BASHPID >"$TOP/$1/cgroup.procs"
		exec fio --name="$1" --filename="$DEV" --direct=1 --ioengine=io_uring --rw=randread --norandommap \
			--numjobs="$2" --iodepth="$3" --time_based --runtime=1h --disk_util=0 >/dev/null
	) &
	defer empty "$1"
}

is_empty() {
	! read -r _ <"$TOP/$1/cgroup.procs"
}

empty() {
	echo 1 >"$TOP/$1/cgroup.kill"
	wait_for 30 is_empty "$1"
}

reads_of() {
	awk -v disk="$(<"/sys/block/$DISK/dev")" '$1 == disk { n = substr($4, 6) } END { print n + 0 }' \
		"$TOP/$1/io.stat"
}

has_read() {
	[ "$(reads_of "$1")" -ge 300 ]
}

# The crowd would get 500 with no weights, and 430 if each process had its cgroup's.
weights_hold() {
	local one crowd
	make_top
	echo +io >"$TOP/cgroup.subtree_control"
	mkdir "$TOP"/{one,crowd}
	echo 400 >"$TOP/one/io.weight"
	start_daemon
	await_rules 1
	kill "$daemon"
	slow_drive 4
	read_in crowd 3 64
	read_in one 1 256
	wait_for 60 has_read one
	wait_for 60 has_read crowd
	await_spare_cpu
	pause 2
	one=$(reads_of one) crowd=$(reads_of crowd)
	watch pause "$SAMPLE_SECONDS"
	one=$(($(reads_of one) - one)) crowd=$(($(reads_of crowd) - crowd))
	expect_within "the crowd's reads in a thousand" "1000 * $crowd / ($crowd + $one + 1)" 180 220
}

check "weights of 400 and 100 get 4 to 1, also once the daemon has gone" weights_hold
