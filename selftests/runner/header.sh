# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Reads the `# KEY: VALUE` lines in the opening comment of a test.

# test_header TEST KEY [DEFAULT]
test_header() {
	local line
	while read -r line && [[ $line == '#'* ]]; do
		[[ $line == "# $2: "* ]] || continue
		echo "${line#"# $2: "}"
		return
	done <"$SRC/selftests/$1.sh"
	echo "${3:-}"
}

test_timeout() {
	echo $(($(test_header "$1" timeout 300) * ${VM_SLOWNESS:-1}))
}
