# SPDX-License-Identifier: GPL-2.0
#
# The demo's bars, from the arguments `theirs`, `ours` and `weights`.

include "text";
include "judge";

def percent: fixed(1) + "%" | " " * (6 - length) + .;
def bar: percent + " " + ("█" * (. / 4 | round) // "") | pad(26);
def line($job; $theirs; $ours; $due): "  " + ($job | pad(20)) + ($theirs | pad(26)) + ($ours | pad(26)) + $due;

def bars:
  $ARGS.named as {$theirs, $ours, $weights}
  | "",
    line(""; "in-tree nvme"; "nvme-qos"; "   due"),
    (range(3) as $job | line(
      "ionice -c\($job + 1)  \(["high", "medium", "low"][$job])";
      $theirs.bytes | percentages[$job] | bar;
      $ours.bytes | percentages[$job] | bar;
      $weights | percentages[$job] | percent)),
    (line("drive busy"; $theirs.busy | percent; $ours.busy | percent; "") | sub(" +$"; "")),
    "";
