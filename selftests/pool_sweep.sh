#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# As pool_interrupted.sh, at every step and in every way. Arguments such as `volume` or
# `upgrade:power` choose among them.
#
# machines: replace
# long: replace
# timeout: 14400
# shellcheck source=selftests/pool_trial_lib.sh
. "$(dirname "$0")/pool_trial_lib.sh"

for job in create add volume upgrade; do
	check "the pool is ready for $job" prepare $job
	for way in signal kill power death0 death1; do
		[[ $# == 0 || " $* " == *" $job"?(:"$way")" "* ]] || continue
		check "$job is finished after $way at every step" sweep $job $way
	done
done
check "the drives are cleared" leaves_nothing
