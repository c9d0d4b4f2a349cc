# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# Where the instructions of the cost benchmark go, by kernel symbol.

# shellcheck source=tools/bench/parts/cost.sh
. "$BENCH/parts/cost.sh"

REPORT=symbols
PLUGIN=$CARGO_TARGET_DIR/release/libguest_profile.so

# attribute CONTENDER ROW FILE_STEM: one line of JSON with instructions per request by symbol.
attribute() {
	{
		awk '$2 ~ /^[tTW]$/ && $3 !~ /^__pfx_/ { print $1, "0", $3, $4 }' "$3.symbols"
		awk '{ print $1, "1", $2, $3 }' "$3.counts"
	} | LC_ALL=C sort | awk -v OFS='\t' '
		BEGIN { symbol = "(user space)" }
		$2 == 0 { symbol = $3 ($4 == "" ? "" : " " $4); entry = $1 ""; next }
		{ total[symbol] += $3 * $4 }
		# A request starts twice if it is parked, and ends two bios if it is merged.
		symbol ~ /^(blk_mq_start_request|bio_endio)$/ && $1 == entry { calls[symbol] += $3 }
		END {
			requests = calls["blk_mq_start_request"]
			if (calls["bio_endio"] < requests)
				requests = calls["bio_endio"]
			for (symbol in total)
				print symbol, total[symbol] / requests
		}' |
		c++filt --no-verbose | jq -Rsc --arg contender "$1" --arg row "$2" '{$row, $contender,
			symbols: [splits("\n") | select(. != "") | split("\t") | {name: .[0], count: (.[1] | tonumber)}]}'
}

measure() {
	local contender rows row dir patterns=(cost/read-1 cost/read-32 cost/classes)
	[ "${#row_patterns[@]}" = 0 ] || patterns=('*')
	cargo build --quiet --release --manifest-path "$SRC/tools/Cargo.toml" --package guest-profile
	for contender in nvme-qos none; do
		mapfile -t rows < <(rows_for "$contender" workloads "${patterns[@]}")
		[ "${#rows[@]}" != 0 ] || continue
		dir=$RESULTS/symbols-$contender
		mkdir -p "$dir"
		"$SRC/tools/vm/run" --driver none --timeout 1200 --icount --drive $NULL_DRIVE \
			--qemu -plugin --qemu "$PLUGIN,out=$dir/counts" \
			tools/bench/guest/measure-symbols "$dir" "$contender" "${rows[@]}" </dev/null
		for row in "${rows[@]}"; do
			attribute "$contender" "$row" "$dir/${row#*/}" | tee -a "$results" | report symbols progress
		done
	done
}

write_page() {
	report symbols symbols_page --slurp "$1" >"$SRC/Documentation/bench-symbols.rst"
}
