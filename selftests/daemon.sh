#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The daemon and the command hand the driver the rules of real cgroups.
#
# machines: qemu
# shellcheck source=selftests/daemon_lib.sh
. "$(dirname "$0")/daemon_lib.sh"

# reads_as CLASS COMMAND...
reads_as() {
	watch "${@:2}"
	expect "$1's reads" "${grown[$1.reads]}" = 1
}

mirrors_weights() {
	local before
	make_top
	mkdir "$TOP"/{a,b}
	echo 300 >"$TOP/io.weight"
	start_daemon
	await_rules 1
	expect_error "running already" nvme-qos daemon
	echo +io >"$TOP/cgroup.subtree_control"
	echo 400 >"$TOP/a/io.weight"
	await_rules 2
	reports '.[0].groups | .daemon_running and (.in_force | map(.weight) == [300, 400])' status "$DISK"
	# That takes the files away, and with them the weights.
	echo -io >"$TOP/cgroup.subtree_control"
	await_rules 1

	before=$(cut -d ' ' -f 1,2 "$QOS/groups_now")
	unbind
	bind
	await_rules 1
	kill -KILL "$daemon"
	wait "$daemon" || true
	expect "the rules" "$(cut -d ' ' -f 1,2 "$QOS/groups_now")" = "$before"
	echo 200 >"$TOP/io.weight"
	reports '.[0].groups | .out_of_date == 1 and (.daemon_running | not)' status "$DISK"
}

has_io() {
	[ -e "$TOP/$1/io.weight" ]
}

gives_a_later_cgroup_its_group() {
	make_top
	configure '[[group]]' 'path = "/test/**/db-*"' 'class = "high"' 'min_iops = "10%"' \
		'max_write_bandwidth = "20MB/s"'
	start_daemon
	mkdir -p "$TOP/x/db-1"
	await_rules 1
	wait_for 20 has_io x/db-1
	within x/db-1 write_random "$SCRATCH/data" 2
	within x/db-1 expect_data "$SCRATCH/data"
	reads_as high within x/db-1 read_block
	reads_as low within x/db-1 assigned_read low
	reads_as medium within x/db-1 assigned_read medium
}

assigned_read() {
	local pid=$BASHPID
	nvme-qos assign --class "$1" --pid "$pid"
	read_block
}

assigns_beyond_the_file() {
	make_top
	mkdir "$TOP/a"
	defer set_qos cgroups "$(seq -f '%g none' 500000 500200)"
	defer set_qos cgroups "$(seq -f '%g none' 500201 500371)"
	set_qos cgroups "$(seq -f '%g low' 500000 500371)"
	nvme-qos assign --class high --cgroup test/a
	has_rules 1
	reads_as high within a read_block
	nvme-qos assign --class none --cgroup test/a
	reads_as medium within a read_block
}

outlasts_an_upgrade() {
	local before
	make_top
	configure '[[group]]' 'path = "/test"' 'class = "low"' \
		'[[group]]' 'volume = "tank/my-db"' 'max_read_iops = 1000'
	nvme-qos apply
	await_rules 1 0
	nvme-qos pool create tank "$DISK" --yes
	defer nvme-qos pool destroy tank --yes
	nvme-qos volume create tank/my-db --size 8M --class high --no-erase
	await_rules 2 0
	DEV=/dev/tank/my-db write_random "$SCRATCH/data" 1

	before=$(cut -d ' ' -f 1,2 "$QOS/groups_now")
	nvme-qos upgrade "$VM_KO" --old "$VM_KO"
	use_drive 0
	expect "the rules" "$(cut -d ' ' -f 1,2 "$QOS/groups_now")" = "$before"
	reports '.[0].groups.in_force[1] | .volume == "tank-my--db" and .max_read_iops == 1000' status "$DISK"
	DEV=/dev/tank/my-db expect_data "$SCRATCH/data"
	reads_as low within . read_block
}

check "the daemon mirrors weights, also after a new bind, and they outlast it" mirrors_weights
check "a cgroup gets its group's class, and its processes go below that" gives_a_later_cgroup_its_group
check "assign goes on once the file of classes is full" assigns_beyond_the_file
check "with no daemon, a new volume gets its group, and groups outlast an upgrade" outlasts_an_upgrade
