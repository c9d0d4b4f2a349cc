# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For the tests of the kernel's cgroup I/O controllers on our disks.

# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

CGROUPS=/sys/fs/cgroup

echo +io >$CGROUPS/cgroup.subtree_control

device_number() {
	cat "/sys/block/$DISK/dev"
}

# io_stat CGROUP KEY
io_stat() {
	[[ $(grep "^$(device_number) " "$1/io.stat") =~ \ $2=([0-9]+) ]]
	echo "${BASH_REMATCH[1]}"
}

# with_iocost IOPS PERCENT: of that model, in which every 4 KiB cost the same.
with_iocost() {
	local model="bps=$(($1 * 4096)) seqiops=$1 randiops=$1"
	echo "$(device_number) r${model// / r} w${model// / w}" >$CGROUPS/io.cost.model
	echo "$(device_number) enable=1 min=$2 max=$2" >$CGROUPS/io.cost.qos
	defer stop_iocost
}

stop_iocost() {
	echo "$(device_number) enable=0" >$CGROUPS/io.cost.qos
}
