#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# usage: selftests/run_kselftest.sh [OPTION]... [TEST[@MACHINE] | @MACHINE]...
#
# Runs the selftests, or only those named, in virtual machines and prints KTAP.
# TEST is a file of selftests/ without its .sh, or a pattern such as 'data_*'.
#
#   -l, --list     only list what would run
#   --jobs N       machines at once (default: one more than half the CPUs)
#   --in-tree      use the in-tree driver, to tell a driver's bug from a drive's
#   --kernel DIR, --ko FILE, --iommu, --console, --keep
#                  passed on to tools/vm/run
#
# `make test TESTS='...'` builds what is needed first.
set -euo pipefail
# shellcheck source=tools/vm/lib.sh
. "$(dirname "$0")/../tools/vm/lib.sh"
# shellcheck source=selftests/runner/header.sh
. "$SRC/selftests/runner/header.sh"

BOOT_SECONDS=120

list='' driver=nvme_qos vm_options=() patterns=() jobs=$(($(nproc) / 2 + 1))
declare -A tests_of=()
planned=0

parse_options() {
	while [ $# != 0 ]; do
		case $1 in
		-l | --list) list=1 ;;
		--jobs) jobs=${2:?$1 needs a value} && shift ;;
		--in-tree) driver=nvme ;;
		--iommu | --console | --keep) vm_options+=("$1") ;;
		--kernel | --ko) vm_options+=("$1" "${2:?$1 needs a value}") && shift ;;
		-h | --help) usage ;;
		-*) die "unknown option '$1': see selftests/run_kselftest.sh --help" ;;
		*) patterns+=("${1#selftests/}") ;;
		esac
		shift
	done
	[[ $jobs =~ ^[1-9][0-9]*$ ]] || die "--jobs: '$jobs' is not a number from 1 up"
	# The guest gives a debug kernel longer, and the machine's own limit must cover that.
	# shellcheck disable=SC2034
	[[ ${vm_options[*]} != *--kernel* ]] || VM_SLOWNESS=5
	[ "${#patterns[@]}" != 0 ] || patterns=('*')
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
			# A machine's own verdict is one more result.
			[ -n "${tests_of[$machine]:-}" ] || planned=$((planned + 1))
			tests_of[$machine]+="$test "
			planned=$((planned + 1))
		done
	done
	for pattern in "${patterns[@]}"; do
		[ -n "${used[$pattern]:-}" ] || die "no selftest matches '$pattern': --list shows them all"
	done
}

# run_machine MACHINE RESULTS_BEFORE: prints the results of its tests, then its own.
run_machine() {
	local tests test options seconds=$BOOT_SECONDS start=$SECONDS verdict=ok finished reported=$2
	read -ra tests <<<"${tests_of[$1]}"
	mapfile -d '' options < <(grep -v '^#' "$SRC/selftests/machines/$1" | xargs -r printf '%s\0')
	for test in "${tests[@]}"; do
		seconds=$((seconds + $(test_timeout "$test")))
	done

	"$SRC/tools/vm/run" --driver none --timeout "$seconds" "${options[@]}" "${vm_options[@]}" -- \
		selftests/runner/in-guest "$1" "$driver" "$reported" "${tests[@]}" \
		2>"$work/$1.errors" </dev/null | tee "$work/$1.results" || verdict="not ok"
	sed 's/^/# /' "$work/$1.errors"

	finished=$(grep -cE '^(not )?ok ' "$work/$1.results" || true)
	reported=$((reported + finished))
	for test in "${tests[@]:finished}"; do
		reported=$((reported + 1))
		echo "not ok $reported $test@$1 # the machine stopped first"
	done
	reported=$((reported + 1))
	echo "# machine $1: $((SECONDS - start)) s"
	echo "$verdict $reported @$1: no kernel warning, no protocol violation"
}

# start_machines MACHINE...: each writes to a file of its own.
start_machines() {
	local machine before=0
	for machine; do
		while [ "$(jobs -pr | wc -l)" -ge "$jobs" ]; do
			wait -n || true
		done
		(
			# A background job would ignore Ctrl-C.
			trap - INT
			run_machine "$machine" "$before" >>"$work/$machine.ktap" || true
		) &
		before=$((before + $(wc -w <<<"${tests_of[$machine]}") + 1))
	done
	wait
}

# show_machines MACHINE...: follows each file up to the machine's own verdict.
show_machines() {
	local machine
	echo "KTAP version 1"
	echo "1..$planned"
	for machine; do
		sed -uE '/^(not )?ok [0-9]+ @/q' < <(tail -n +1 -f "$work/$machine.ktap")
	done
}

run_machines() {
	local machine machines
	# Those with the most tests go first, so that no long one is left to run alone.
	mapfile -t machines < <(for machine in "${!tests_of[@]}"; do
		: >"$work/$machine.ktap"
		echo "$(wc -w <<<"${tests_of[$machine]}") $machine"
	done | sort -k1,1nr -k2 | cut -d ' ' -f 2)
	start_machines "${machines[@]}" | show_machines "${machines[@]}"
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
