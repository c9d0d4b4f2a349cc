# SPDX-License-Identifier: GPL-2.0
#
# The page of the benchmark of volumes and upgrades.

include "text";

def pause_target: 0.1;

def progress:
  (.row | pad(16))
  + if .means then "\(.ms | thousands) ms (\(.clock)) with a \(.means): "
      + (.steps | map("\(.name) \(.ms | thousands)") | join(", "))
    else "\(.instructions | thousands) instructions, \(.load) on the \(.on)" end;

# TCG's wall clock is shown but not judged: most of it goes on translating the module's code.
def ratios:
  . as $all
  | .[] | select(.means == "handover") | .clock as $clock
  | {$clock, ratio: (.ms / ($all | find({$clock, means: "reset"}).ms)), counts: ($clock != "tcg")}
  | .met = (.ratio <= pause_target);

def misses:
  ratios | select(.counts and (.met | not))
  | "the pause with a handover (\(.clock)): \(.ratio | fixed(3)) of that with a reset, at most \(pause_target)";

def volumes_page:
  . as $all
  | map(select(.means)) as $pauses
  | page_start("Figures of volumes and upgrades"; "volumes"),
    ":doc:`benchmarks` has the method.", "",
    heading("The pause of an upgrade"; "="),
    "In milliseconds, on a drive that takes 1 s to become ready. The first two figures are a reader's",
    "waits; the others are medians of the steps of :doc:`upgrade`, by the command's own clock.", "",
    ([["Clock", "Start by", "Median", "Longest"] + ($pauses[0].steps | map(.name)),
      ($pauses[] | [.clock, .means, (.ms, .longest_ms, .steps[].ms | thousands)])] | table),
    ([["Clock", "Handover over reset", "At most \(pause_target)"],
      (ratios | [.clock, (.ratio | fixed(3)),
        (if .met then "met" else "**missed**" end) + if .counts then "" else ", not judged" end])] | table),
    "``icount`` is one CPU that takes 1 ns an instruction, and whose clock sees only a part of the drive's",
    "second, which shortens the reset. ``kvm`` and ``tcg`` are the wall clock. Under ``tcg`` that includes",
    "QEMU's translating the new module's code and discarding the old one's, which no real CPU does.", "",
    heading("Instructions per request"; "="),
    "Those of the whole machine, for requests of 4 KiB at the depth in the row's name.", "",
    ([["Load", "Bare disk", "Volume", "Added", "Ratio"],
      (.[] | select(.on == "volume") | .instructions as $volume | .load as $load
        | ($all | find({on: "disk", $load}).instructions) as $disk
        | ["``\($load)``", ($disk, $volume, $volume - $disk | thousands), "\($volume / $disk | fixed(2))×"])] | table);
