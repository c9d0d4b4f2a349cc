#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A drive leaves and returns through PCI hot plug, with its data.
#
# machines: one-cpu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

returns_with_its_data() {
	write_random "$SCRATCH/data" 1
	unplug_drive 0
	wait_for 30 test ! -e "$DEV"
	plug_drive 0
	wait_for 30 drive_disks 0
	use_drive 0
	expect_data "$SCRATCH/data"
}

check "unplug and plug" returns_with_its_data
