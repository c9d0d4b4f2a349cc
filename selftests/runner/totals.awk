# SPDX-License-Identifier: GPL-2.0
#
# Counts the cases in the KTAP of run_kselftest.sh, and fails if any failed.

/^  ok .* # SKIP/ { skipped++; cases++; next }
/^  ok / { passed++; cases++ }
/^  not ok / { failed++; cases++; explained = 1; sub(/^  not ok [0-9]+ /, ""); names[++pending] = $0 }

/^1\.\./ { planned = substr($0, 4) + 0 }
/^(not )?ok / { results++ }

# A result without cases, or one that failed outside them, counts itself.
/^ok / && !cases { if (/ # SKIP/) skipped++; else passed++ }
/^not ok / {
	sub(/^not ok [0-9]+ /, "")
	for (i = 1; i <= pending; i++)
		print "# Failed: " $1 ": " names[i]
	if (!explained) {
		failed++
		print "# Failed: " $0
	}
	cases = explained = pending = 0
}
/^ok / { cases = 0 }

END {
	if (results != planned) {
		failed++
		printf "# Failed: %d results, where %d were planned\n", results, planned
	}
	printf "# Totals: pass:%d fail:%d xfail:0 xpass:0 skip:%d error:0\n", passed, failed, skipped
	exit failed > 0
}
