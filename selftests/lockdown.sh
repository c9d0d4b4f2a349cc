#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A locked-down kernel gives no direct access. It then loads no unsigned module
# either, so this has to sort last of its machine's tests.
#
# machines: hosts
# shellcheck source=selftests/direct_lib.sh
. "$(dirname "$0")/direct_lib.sh"

refuses_direct_access() {
	allow_direct 0
	mountpoint -q /sys/kernel/security || mount -t securityfs none /sys/kernel/security || true
	[ -e /sys/kernel/security/lockdown ] || skip "this kernel has no lockdown"
	direct-verify "$DEV" 4 1
	echo integrity >/sys/kernel/security/lockdown
	expect_error 'not locked down' direct-verify "$DEV" 4 1
}

check "lockdown refuses direct access" refuses_direct_access
