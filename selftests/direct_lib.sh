# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For the tests of direct access.

# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

[ -x /usr/bin/direct-verify ] || cp /src/build/direct-verify /usr/bin/

# allow_direct DRIVE: for root, until the case ends.
allow_direct() {
	use_drive "$1"
	with_qos direct_access 1
	with_qos direct_users 0
}
