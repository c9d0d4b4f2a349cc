# SPDX-License-Identifier: GPL-2.0
#
# The pages of the isolation benchmark.

include "text";
include "judge";

def ours: map(select(.contender == "nvme-qos"));
def row_cell: "``\(.row)``";
def goal_text: "\(.tail)×, \(.busy)%";

def progress:
  judge
  | (.profile | pad(13)) + (.contender | pad(13)) + (.row | pad(15)) + (figures(1) | pad(22))
  + (if .window_kb then "window \(.window_kb) KiB" else "" end | pad(18)) + verdict;

def misses: ours[] | select(judge.meets_bar | not) | progress;

def share_verdicts:
  [["Row", "Due", "Measured", "Worst error", "Busy", "Verdict"]]
  + map([row_cell, (.due | ratio_text(1)), (.shares | ratio_text(1)),
      "\(.error | fixed(1))%", "\(.busy | fixed(1))%", verdict])
  | table;

def tail_verdicts:
  [["Row", "Bar", "Limit", "Measured", "Verdict"]]
  + map([row_cell, (.bar | goal_text), (.limits | map(goal_text) | join("; ")), tail_text, verdict])
  | table;

# One line a row and one column for each value of $field; bold meets the bar.
def comparison($field; $columns):
  . as $all
  | [["Row"] + $columns]
  + (distinct(.row) | map(. as $row | ["``\($row)``"] + ($columns | map(
      . as $column | $all | find({row: $row, ($field): $column})
      | if . == null then "" elif .meets_bar then "**\(figures(0))**" else figures(0) end))))
  | table;

def by_contender: comparison("contender"; [contenders[] as $name | select(any(.contender == $name)) | $name]);

def isolation_page:
  map(judge) | (ours + (. - ours)) as $all
  | ($all | map(select(is_shares))) as $shares
  | ($all - $shares) as $tails
  | page_start("Isolation figures"; "isolation"),
    "The drive is ``ssd-emu``'s ``slow-motion``: 8 dies, 4 ms to read and 16 ms to write 4 KiB.",
    "``tools/bench/scenarios`` defines the rows, and :doc:`benchmarks` has the method.",
    "nvme-qos meets the bar in \($all | ours | map(select(.meets_bar)) | length) of \($all | ours | length) rows.", "",
    ".. image:: bench-isolation.svg",
    "   :alt: Shares by contender, and tail latency against drive utilisation", "",
    heading("Shares"; "="),
    "The bar is every tenant within \(share_bar.error)% of its due share of the bytes, with the dies at",
    "least \(share_bar.busy)% busy. The aim is \(share_aim.error)% and \(share_aim.busy)%.", "",
    ($shares | ours | share_verdicts),
    "Shares and busy time beside the in-tree driver's schedulers; bold meets the bar. Under",
    "TCG a scheduler that costs more may run out of CPU time, as a low figure in ``hard/alone`` shows.",
    "It then does worse here than it would on this drive with a real CPU.", "",
    ($shares | by_contender),
    heading("Tails"; "="),
    "The 99th percentile of a high-class tenant with one read in flight, in unloaded latencies, and",
    "how busy the dies stayed. The limit is what the drive allows with no scheduler and a background",
    "job tuned by hand; it is a reference from ``tools/bench/scenarios``, not measured in this run.", "",
    ($tails | ours | tail_verdicts),
    ($tails | by_contender);

def drive_table:
  [["Drive", "Dies", "Read (µs)", "Write (µs)", "Changed from ``slow-motion``"]]
  + (split("\n") | map(select(test("^[^#]")) | [splits(" +")] | .[:4] + [.[4:] | join(" ")]))
  | table;

def profiles_page:
  map(judge)
  | page_start("Isolation on other drives"; "profiles"),
    "The rows of :doc:`bench-isolation` with the same settings and bars. Tails and latency targets",
    "count in each drive's own read time, as does the length of a tail row, and depths above one",
    "grow with its dies.", "",
    ($ARGS.named.table | drive_table),
    "nvme-qos meets the bar (bold) in \(map(select(.meets_bar)) | length) of \(length) cases.", "",
    comparison("profile"; distinct(.profile));
