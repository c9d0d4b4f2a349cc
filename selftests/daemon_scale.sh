#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The daemon follows 10,000 cgroups, 16 deep, while others come and go.
#
# machines: qemu
# long: qemu
# timeout: 1200
# shellcheck source=selftests/daemon_lib.sh
. "$(dirname "$0")/daemon_lib.sh"

COUNT=10000
WATCHES=/proc/sys/fs/inotify/max_user_watches

# Leaves the deepest parent in $deep.
make_tree() {
	local level index
	make_top
	deep=$TOP
	for ((level = 2; level < 16; level++)); do
		echo +io >"$deep/cgroup.subtree_control"
		deep+=/$level
		mkdir "$deep"
	done
	echo +io >"$deep/cgroup.subtree_control"
	seq -f "$deep/leaf-%g" "$COUNT" | xargs mkdir
	for ((index = 1; index <= COUNT; index++)); do
		echo $((101 + index % 900)) >"$deep/leaf-$index/io.weight"
	done
}

# churn SECONDS: up to 100 a second, of which the last 100 stay.
churn() {
	local second path old=() new
	for ((second = 0; second < $1; second++)); do
		pause 1 &
		new=("$deep/churn-$RANDOM-$second-"{1..100})
		mkdir "${new[@]}"
		for path in "${new[@]}"; do
			echo 7 >"$path/io.weight"
		done
		[ "${#old[@]}" = 0 ] || rmdir "${old[@]}"
		old=("${new[@]}")
		wait $!
	done
}

resident_kib() {
	awk '/^RssAnon/ { print $2 }' "/proc/$daemon/status"
}

cpu_ms() {
	awk '{ print ($14 + $15) * 10 }' "/proc/$daemon/stat"
}

set_watches() {
	echo "$1" >$WATCHES
}

follows_a_large_tree() {
	local memory cpu start
	defer set_watches "$(<$WATCHES)"
	set_watches $((2 * COUNT))
	make_tree
	start_daemon
	await_rules "$COUNT" 300
	churn 5
	await_rules $((COUNT + 100))
	memory=$(resident_kib) cpu=$(cpu_ms) start=$SECONDS
	churn 20
	await_rules $((COUNT + 200))
	note "$(($(cpu_ms) - cpu)) ms of CPU time in $((SECONDS - start)) s; $memory KiB, then $(resident_kib)"
	expect "KiB of memory" "$(resident_kib)" -le $((memory + 4096))
	expect "watches" "$(cat "/proc/$daemon/fdinfo/"* | grep -c ^inotify)" = "$(find "$CGROUPS" -type d | wc -l)"

	start=${EPOCHREALTIME/./}
	echo 100 >"$deep/leaf-1/io.weight"
	await_rules $((COUNT + 199))
	note "a weight took $(((${EPOCHREALTIME/./} - start) / 1000)) ms"

	# The last cgroups then get no watch.
	set_watches "$COUNT"
	churn 2
	await_rules $((COUNT + 299)) 60
	echo 100 | tee "$deep"/churn-*/io.weight >/dev/null
	await_rules $((COUNT - 1)) 60
}

check "memory stays bounded, and no change is lost even without watches" follows_a_large_tree
