# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For tests that talk to the ssd-emu of $DRIVE.

# shellcheck source=selftests/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

# tell REQUEST...: fails if the emulator refuses it.
tell() {
	local reply
	reply=$(emu "$DRIVE" "$@")
	[[ $reply == *'"ok":true'* ]] || fail "$*: $reply"
}

# inject SPEC...: a fault, until the case ends.
inject() {
	defer tell clear
	tell fault "$@"
}

# counter JQ_FILTER: a part of the reply to `stats`.
counter() {
	emu "$DRIVE" stats | jq -r "$1"
}

has_disks() {
	[ "$(drive_disks "$DRIVE" | wc -l)" = "$1" ]
}

expect_disks() {
	wait_for 30 has_disks "$1" || fail "expected $1 disks, got: $(drive_disks "$DRIVE" | xargs)"
}
