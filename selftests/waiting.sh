#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The other tests can wait for a process, whenever it ends.
#
# machines: dilated
# driver: none
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

sees_each_end() {
	local round
	for ((round = 0; round < 60; round++)); do
		pause 0.002 &
		until has_ended $!; do :; done
	done
	pause 60 &
	! has_ended $! || fail "a sleeping process has ended"
}

check "a process may end while it is looked at" sees_each_end
