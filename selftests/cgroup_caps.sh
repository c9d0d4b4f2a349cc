#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A cgroup's caps hold its own processes and nobody else, and bad rules change nothing.
#
# machines: isolation
# shellcheck source=selftests/daemon_lib.sh
. "$(dirname "$0")/daemon_lib.sh"

use_drive 0
MNT=$SCRATCH/mnt

# capped SETTING COMMAND...: runs it below a cgroup with that setting until the case ends, as $job.
capped() {
	make_top
	mkdir "$TOP/job"
	echo +memory >$CGROUPS/cgroup.subtree_control
	echo '+io +memory' >"$TOP/cgroup.subtree_control"
	configure '[[group]]' 'path = "/test"' "$1"
	nvme-qos apply
	(
		echo $BASHPID >"$TOP/job/cgroup.procs"
		exec "${@:2}"
	) &
	job=$!
	defer end_job $job
}

writer_waits_alone() {
	mount_ext4 "$DEV"
	capped 'max_write_bandwidth = "16KB/s"' dd if=/dev/zero of="$MNT/backup" bs=1M count=8 status=none
	wait_for 10 test -s "$MNT/backup"
	timeout 10 dd if=/dev/zero of="$MNT/log" bs=4k count=8 oflag=sync status=none
	timeout 10 sync -f "$MNT"
	within job timeout 10 dd if="$DEV" of=/dev/null bs=1M count=2 iflag=direct status=none
	expect "bytes that the cap let it write" "$(stat -c %s "$MNT/backup")" -le $((1 << 20))
	nvme-qos apply /dev/null
	wait_for 20 has_ended "$job"
	expect "bytes without the cap" "$(stat -c %s "$MNT/backup")" = $((8 << 20))
}

is_held() {
	[ "$(class_stat medium held)" != 0 ]
}

reader_waits_alone() {
	capped 'max_read_bandwidth = "16KB/s"' dd if="$DEV" of=/dev/null bs=1M count=8 iflag=direct status=none
	wait_for 10 is_held
	within job write_random "$SCRATCH/data" 2
	expect_data "$SCRATCH/data"
	! has_ended "$job" || fail "the cap did not hold the reader"
	kill -KILL $job
	wait_for 5 has_ended "$job"
}

write_file() {
	echo "$2" >"$1"
}

# with_queue FILE VALUE: until the case ends.
with_queue() {
	local file=/sys/block/$DISK/queue/$1
	defer write_file "$file" "$(<"$file")"
	write_file "$file" "$2"
}

# Under two caps its reads are held, and there are more of them than tags.
parked_reads_keep_to_caps() {
	local cap='max_read_bandwidth = "1MiB/s"'
	with_queue max_sectors_kb 4
	with_queue read_ahead_kb 16384
	grown=()
	tally -1
	capped "$cap"$'\n[[group]]\npath = "/test/job"\n'"$cap" \
		taskset 1 dd if="$DEV" of=/dev/null bs=16M count=1 status=none
	wait_for 10 is_held
	pause 4
	tally 1
	expect_within "thousandths of the cap" '500000 * medium.read_sectors / ms / 1024' 1 1100
}

# set_rules COUNT ID,IS_VOLUME,CLASS,WEIGHT,MIN_SHARE...
set_rules() {
	# shellcheck disable=SC2016  # Perl expands these.
	"${AS[@]}" perl -e '($node, $count, @rules) = @ARGV;
		$rules = join "", map { pack "QL4x56", split /,/ } @rules;
		open $file, "<", $node and ioctl $file, 0x40104ec6, $table = pack "pLL", $rules, $count, 7 or die "$!\n"' \
		"${DEV%n*}" "$@"
}

bad_rules_change_nothing() {
	local rule AS=()
	need_our_driver
	defer set_rules 0
	set_rules 2 5,0,4,10000,1000000 0,1,0,1,0
	for rule in 0,0,0,0,0 2147483648,0,0,0,0 9,2,0,0,0 9,0,5,0,0 9,1,1,0,0 9,0,0,10001,0 9,0,0,0,1000001; do
		expect_error "Invalid argument" set_rules 1 $rule
	done
	expect_error "Invalid argument" set_rules 2 9,0,0,0,0 8,0,0,0,0
	expect_error "Argument list too long" set_rules 65537
	AS=(setpriv --bounding-set -sys_admin)
	expect_error "Permission denied" set_rules 0
	AS=()
	expect "the rules" "$(cut -d ' ' -f 1,2 "$QOS/groups_now")" = '7 2'
}

check "a cap on writes makes a buffered writer wait, but no reader and no commit" writer_waits_alone
check "a cap on reads holds no write, and no process that is killed" reader_waits_alone
check "parked reads keep to their caps" parked_reads_keep_to_caps
check "bad rules change nothing" bad_rules_change_nothing
