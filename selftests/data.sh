#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is written is read back, by every engine and in every size.
#
# machines: qemu emu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# Small requests, sizes around the PRP boundaries of one and two pages, and up to 4 MiB.
verify_sizes() {
	fio_verify --iodepth=16 "$@" \
		--name=small --bsrange=512-16k --size=2M \
		--name=medium --bsrange=512-256k --offset=2M --size=8M --prioclass=1 \
		--name=large --bsrange=512-4M --offset=10M --size=16M --iodepth=2 --prioclass=3 \
		--name=largest --bs=4M --offset=28M --size=8M --iodepth=2
}

verify_with_driver_polling() {
	with_qos completion poll
	verify_sizes "$@"
}

# Each part of a vector starts inside a page, so no PRP list can span two of them.
verify_scattered_buffers() {
	head -c "$MIB" /dev/urandom >"$SCRATCH/data"
	xfs_io -d -c "pwrite -q -V 8 -b 1536 -S 0x5a 0 96k" "$DEV"
	xfs_io -d -c "pwrite -q -i $SCRATCH/data -b 64k 96k 928k" "$DEV"
	{
		head -c 96k /dev/zero | tr '\0' '\132'
		head -c 928k "$SCRATCH/data"
	} >"$SCRATCH/expected"
	expect_data "$SCRATCH/expected"
}

# A driver that is wrong about addresses in the same way both ways passes every other case.
agree_with_in_tree_driver() {
	need_our_driver
	local last=$(($(blockdev --getsize64 "$DEV") / MIB - 4))
	write_random "$SCRATCH/ours" 4 "$last"
	unload_drivers
	load_driver nvme
	use_drive 0
	expect_data "$SCRATCH/ours" "$last"
	expect "capacity in MiB" $(($(blockdev --getsize64 "$DEV") / MIB)) = $((last + 4))
	write_random "$SCRATCH/theirs" 4 33
	unload_drivers
	load_driver nvme_qos
	use_drive 0
	expect_data "$SCRATCH/theirs" 33
}

check "read and write calls" verify_sizes --ioengine=psync
check "libaio" verify_sizes --ioengine=libaio
check "io_uring, in batches" verify_sizes --iodepth_batch_submit=8
check "io_uring, polled" verify_sizes --hipri
check "completion=poll" verify_with_driver_polling
check "buffers that start inside a page" verify_sizes --iomem_align=512
check "through the page cache" verify_sizes --ioengine=psync --direct=0 --end_fsync=1
check "scattered buffers" verify_scattered_buffers
check "the in-tree driver finds the same data" agree_with_in_tree_driver
