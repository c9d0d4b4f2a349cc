#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# usage: selftests/run_kselftest.sh [OPTION]... [TEST[@MACHINE] | @MACHINE]...
#
# Runs the selftests, or only those named, in virtual machines and prints KTAP.
# TEST is a file of selftests/ without its .sh, or a pattern such as 'data_*'.
# The long tests run only when named: '*' runs them all.
#
#   -l, --list     only list what would run
#   --in-tree      use the in-tree driver, to tell a driver's bug from a drive's
#   --kernel DIR, --ko FILE, --iommu, --multipath, --console, --keep
#                  passed on to tools/vm/run
#
# `make test TESTS='...'` builds what is needed first.
set -euo pipefail
# shellcheck source=tools/vm/lib.sh
. "$(dirname "$0")/../tools/vm/lib.sh"
# shellcheck source=selftests/runner/header.sh
. "$SRC/selftests/runner/header.sh"

BOOT_SECONDS=120

list='' driver=nvme_qos vm_options=() patterns=() is_short='' left_out=()
declare -A tests_of=()
planned=0 reported=0

parse_options() {
	while [ $# != 0 ]; do
		case $1 in
		-l | --list) list=1 ;;
		--in-tree) driver=nvme ;;
		--iommu | --multipath | --console | --keep) vm_options+=("$1") ;;
		--kernel | --ko) vm_options+=("$1" "${2:?$1 needs a value}") && shift ;;
		-h | --help) usage ;;
		-*) die "unknown option '$1': see selftests/run_kselftest.sh --help" ;;
		*) patterns+=("${1#selftests/}") ;;
		esac
		shift
	done
	# The guest gives a debug kernel longer, and the machine's own limit must cover that.
	# shellcheck disable=SC2034
	[[ ${vm_options[*]} != *--kernel* ]] || VM_SLOWNESS=5
	[ "${#patterns[@]}" != 0 ] || patterns=('*') is_short=1
}

# matches PATTERN TEST MACHINE
matches() {
	local test=${1%@*} machine='*'
	[[ $1 != *@* ]] || machine=${1#*@}
	test=${test%.sh}
	# shellcheck disable=SC2053  # They are patterns.
	[[ $2 == ${test:-*} && $3 == $machine ]]
}

# Groups the chosen tests by machine, so that each machine boots once.
plan() {
	local file test machines machine pattern chosen
	local -A used=()
	for file in "$SRC"/selftests/*.sh; do
		test=$(basename "$file" .sh)
		[[ $test != run_kselftest && $test != lib && $test != *_lib ]] || continue
		machines=$(test_header "$test" machines)
		for machine in ${machines:-unnamed}; do
			chosen=''
			for pattern in "${patterns[@]}"; do
				! matches "$pattern" "$test" "$machine" || chosen=1 used[$pattern]=1
			done
			[ -n "$chosen" ] || continue
			[ -n "$machines" ] || die "selftests/$test.sh has no '# machines:' line"
			[ -f "$SRC/selftests/machines/$machine" ] ||
				die "selftests/$test.sh needs selftests/machines/$machine, which does not exist"
			planned=$((planned + 1))
			if [[ -n $is_short && " $(test_header "$test" long) " == *" $machine "* ]]; then
				left_out+=("$test@$machine")
				continue
			fi
			# A machine's own verdict is one more result.
			[ -n "${tests_of[$machine]:-}" ] || planned=$((planned + 1))
			tests_of[$machine]+="$test "
		done
	done
	for pattern in "${patterns[@]}"; do
		[ -n "${used[$pattern]:-}" ] || die "no selftest matches '$pattern': --list shows them all"
	done
}

# run_machine MACHINE: prints the results of its tests, then its own.
run_machine() {
	local tests test options seconds=$BOOT_SECONDS start=$SECONDS verdict=ok finished
	read -ra tests <<<"${tests_of[$1]}"
	mapfile -d '' options < <(grep -v '^#' "$SRC/selftests/machines/$1" | xargs -r printf '%s\0')
	for test in "${tests[@]}"; do
		seconds=$((seconds + $(test_timeout "$test")))
	done

	"$SRC/tools/vm/run" --driver none --timeout "$seconds" "${options[@]}" "${vm_options[@]}" -- \
		selftests/runner/in-guest "$1" "$driver" "$reported" "${tests[@]}" \
		2>"$work/errors" </dev/null | tee "$work/results" || verdict="not ok"
	sed 's/^/# /' "$work/errors"

	finished=$(grep -cE '^(not )?ok ' "$work/results" || true)
	reported=$((reported + finished))
	for test in "${tests[@]:finished}"; do
		reported=$((reported + 1))
		echo "not ok $reported $test@$1 # the machine stopped first"
	done
	reported=$((reported + 1))
	echo "# machine $1: $((SECONDS - start)) s"
	echo "$verdict $reported @$1: no kernel warning, no protocol violation"
}

run_machines() {
	local machine test
	echo "KTAP version 1"
	echo "1..$planned"
	for machine in $(printf '%s\n' "${!tests_of[@]}" | sort); do
		run_machine "$machine"
	done
	for test in "${left_out[@]}"; do
		echo "ok $((++reported)) $test # SKIP a long test: make test TESTS='*' runs it"
	done
}

main() {
	local machine
	parse_options "$@"
	plan
	if [ -n "$list" ]; then
		for machine in "${!tests_of[@]}"; do
			# shellcheck disable=SC2086
			printf "%s@$machine\n" ${tests_of[$machine]}
		done | sort
		return
	fi
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	run_machines | tee "$work/ktap"
	awk -f "$SRC/selftests/runner/totals.awk" "$work/ktap"
}

main "$@"
