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
#   -j, --jobs N   run so many machines at once (default: one for each CPU)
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

list='' jobs=$(nproc) driver=nvme_qos vm_options=() patterns=() is_short='' left_out=()
# By boot, which is MACHINE or, for its tests that judge rates, MACHINE/alone.
declare -A tests_of=() seconds_of=()
planned=0

parse_options() {
	while [ $# != 0 ]; do
		case $1 in
		-l | --list) list=1 ;;
		-j | --jobs) jobs=${2:?$1 needs a value} && shift ;;
		--in-tree) driver=nvme ;;
		--iommu | --multipath | --console | --keep) vm_options+=("$1") ;;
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

# Groups the chosen tests into as few boots as can be.
plan() {
	local file test machines machine boot pattern chosen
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
			boot=$machine
			[ "$(test_header "$test" alone)" != yes ] || boot+=/alone
			# A machine's own verdict is one more result.
			[ -n "${tests_of[$boot]:-}" ] || planned=$((planned + 1))
			tests_of[$boot]+="$test "
			seconds_of[$boot]=$((${seconds_of[$boot]:-$BOOT_SECONDS} + $(test_timeout "$test")))
		done
	done
	for pattern in "${patterns[@]}"; do
		[ -n "${used[$pattern]:-}" ] || die "no selftest matches '$pattern': --list shows them all"
	done
}

# run_boot BOOT: prints the results of its tests, then the machine's own, without numbers.
run_boot() {
	local machine=${1%/*} tests test options start=$SECONDS verdict=ok finished logs
	logs=$(mktemp -d -p "$work")
	read -ra tests <<<"${tests_of[$1]}"
	mapfile -d '' options < <(grep -v '^#' "$SRC/selftests/machines/$machine" | xargs -r printf '%s\0')
	[[ $1 == */alone ]] || options+=(--yield)

	"$SRC/tools/vm/run" --driver none --timeout "${seconds_of[$1]}" "${options[@]}" "${vm_options[@]}" -- \
		selftests/runner/in-guest "$machine" "$driver" "${tests[@]}" \
		2>"$logs/errors" </dev/null | tee "$logs/results" || verdict="not ok"
	sed 's/^/# /' "$logs/errors"

	finished=$(grep -cE '^(not )?ok ' "$logs/results" || true)
	for test in "${tests[@]:finished}"; do
		echo "not ok $test@$machine # the machine stopped first"
	done
	echo "# machine $1: $((SECONDS - start)) s"
	echo "$verdict @$machine: no kernel warning, no protocol violation"
}

# Numbers the results on standard input, and keeps each in one piece with the lines before it.
report() {
	local line text=''
	while IFS= read -r line; do
		if [[ $line =~ ^(ok|not ok)\ (.*) ]]; then
			{
				flock 9
				echo >>"$work/reported"
				echo "$text${BASH_REMATCH[1]} $(wc -l <"$work/reported") ${BASH_REMATCH[2]}"
			} 9<"$work"
			text=''
		else
			text+=$line$'\n'
		fi
	done
}

# The longest first, as far as time limits tell, so that the CPUs run out of work together.
boots_in_order() {
	local boot
	for boot in "${!tests_of[@]}"; do
		echo "${seconds_of[$boot]} $boot"
	done | sort -k1,1nr -k2 | cut -d' ' -f2
}

run_boots() {
	local boot test running=0
	echo "KTAP version 1"
	echo "1..$planned"
	for boot in $(boots_in_order); do
		[[ $boot != */alone ]] || run_boot "$boot" | report
	done
	# Background jobs ignore an interrupt, but not this.
	trap 'kill 0' INT
	for boot in $(boots_in_order); do
		[[ $boot != */alone ]] || continue
		((running++ < jobs)) || wait -n
		run_boot "$boot" | report &
	done
	wait
	for test in "${left_out[@]}"; do
		echo "ok $test # SKIP a long test: make test TESTS='*' runs it"
	done | report
}

main() {
	local boot
	parse_options "$@"
	plan
	if [ -n "$list" ]; then
		for boot in "${!tests_of[@]}"; do
			# shellcheck disable=SC2086
			printf "%s@${boot%/*}\n" ${tests_of[$boot]}
		done | sort
		return
	fi
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	run_boots | tee "$work/ktap"
	awk -f "$SRC/selftests/runner/totals.awk" "$work/ktap"
}

main "$@"
