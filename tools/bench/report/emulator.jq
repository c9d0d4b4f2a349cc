# SPDX-License-Identifier: GPL-2.0
#
# The page about ssd-emu itself.

include "text";

def most_late_percent: 5;
def least_model_rate: 1e6;
# How much more memory a drive of 16 TiB may take than one of 1 GiB, for the same writes.
def most_memory_ratio: 1.25;

def mib: "\(. / 1048576 | fixed(1)) MiB";
def rows($name): map(select(.row == "emulator/\($name)"));

def summary:
  if .depth then "depth \(.depth): \(.late_percent | fixed(1))% late at the 99th percentile"
  elif .workload then "\(.workload): \(.emu | thousands) IOPS, QEMU's drive \(.qemu | thousands)"
  elif .capacity then "\(.capacity / 1073741824 | thousands) GiB: \(.before | mib) empty, "
    + "\(.after | mib) after writing \(.written | mib)"
  else "\(.profile): \(.rate | thousands) requests a second" end;

def progress: (.row | pad(22)) + summary;

def misses:
  (rows("punctuality")[] | select(.late_percent > most_late_percent)),
  (rows("throughput")[] | select(.emu < .qemu)),
  (rows("memory") | .[0] as $small | .[] | select(.after > $small.after * most_memory_ratio)),
  (rows("model")[] | select(.rate < least_model_rate))
  | "\(.row), \(summary)";

def emulator_page:
  page_start("How good the emulator is"; "emulator"),
  heading("Punctuality"; "="),
  "Random 4 KiB reads of ``slow-motion`` under the in-tree driver; all figures are 99th percentiles.",
  "Late is from the modelled time to posting the completion, by the emulator's trace; the target is",
  "\(most_late_percent)% of the command's modelled latency. fio also sees the time that QEMU and the guest take.", "",
  ([["Depth", "Commands", "Modelled, µs", "Late, µs", "Late", "Seen by fio, µs"]]
    + (rows("punctuality") | map([.depth, .commands, .modelled_us, .late_us | thousands]
      + ["\(.late_percent | fixed(1))%", (.guest_us | thousands)])) | table),
  heading("Throughput"; "="),
  "IOPS of one job at depth 32, the median of five runs. The target is QEMU's own device on an image",
  "in the page cache. On ``null-co`` that device moves no data.", "",
  ([["Workload", "ssd-emu, instant", "QEMU, image", "Ratio", "QEMU, null-co"]]
    + (rows("throughput") | map([.workload, (.emu, .qemu | thousands),
      "\(.emu / .qemu | fixed(2))×", (.qemu_null | thousands)])) | table),
  heading("Memory"; "="),
  "What the process holds beside the guest's own memory, before and after random writes of 64 KiB.", "",
  ([["Capacity, GiB", "Before", "Written", "After"]]
    + (rows("memory") | map([(.capacity / 1073741824 | thousands), (.before, .written, .after | mib)]))
    | table),
  heading("The timing model alone"; "="),
  "Random 4 KiB requests, 30% of them writes, on one CPU of the host.", "",
  ([["Profile", "Requests a second"]] + (rows("model") | map([.profile, (.rate | thousands)])) | table);
