# SPDX-License-Identifier: GPL-2.0
#
# The page of the cost benchmark. Targets are ratios to the in-tree driver with no scheduler.

include "text";

def memory_target: 2;
def signal_target: 1;

def progress:
  (.contender | pad(13)) + (.row | pad(16))
  + if .kib then "\(.kib | thousands) KiB a controller with \(.cpus) CPUs"
    else "\(.instructions | thousands) instructions, \(.doorbells | fixed(3)) doorbells, "
      + "\(.interrupts | fixed(3)) interrupts a request" end;

def times: "\(fixed(2))×";

# A contender's memory as a line through its two measurements, or nothing.
def memory($contender):
  (find({$contender, cpus: 2}) | values.kib) as $two
  | (find({$contender, cpus: 8}) | values.kib) as $eight
  | (($eight - $two) / 6) as $per_cpu
  | {$two, $eight, $per_cpu, sixty_four: ($two + 62 * $per_cpu)};

# Each target whose two sides were measured.
def targets:
  . as $all
  | (.[] | select(.contender == "nvme-qos" and .instructions and .target != "-") | . as $ours
      | (.target | capture("(?<most>[0-9.]+)(@(?<own_row>.*)|:(?<other_row>.*))?")) as {$most, $own_row, $other_row}
      | ($all | find(if $own_row then {contender: "nvme-qos", row: $own_row}
          else {contender: "none", row: ($other_row // $ours.row)} end) | values) as $base
      | {what: ("``\(.row)`` instructions" + if $own_row then ", to our ``\($own_row)``"
          elif $other_row then ", to the in-tree ``\($other_row)``" else "" end),
          ratio: (.instructions / $base.instructions), most: ($most | tonumber)},
        (select(.tenants | test("^unset")) | ("doorbells", "interrupts") as $signal
          | select(.[$signal] + $base[$signal] > 0)
          | {what: "``\(.row)`` \($signal)", ratio: (.[$signal] / ([$base[$signal], 0.0001] | max)),
              most: signal_target, decimals: 1})),
    {what: "memory with 64 CPUs", ratio: (memory("nvme-qos").sixty_four / memory("none").sixty_four),
      most: memory_target}
  # Signals vary with the host's timing, so they are judged to the one decimal of their target.
  | .met = ((if .decimals then .ratio | fixed(1) | tonumber else .ratio end) <= .most);

def misses: targets | select(.met | not) | "\(.what | gsub("`"; "")): \(.ratio | times), at most \(.most | times)";

def per_row($names; cell):
  . as $all
  | [["Row"] + $names]
  + (map(select(.instructions)) | sort_by(.contender != "nvme-qos") | distinct(.row) | map(. as $row
      | ($all | find({$row, contender: "none"})) as $base
      | ["``\($row)``"] + ($names | map(. as $contender | $all | find({$row, $contender})
        | if . then {measured: ., $base} | cell else "" end))))
  | table;

def cost_page:
  [contenders[] as $name | select(any(.contender == $name)) | $name] as $names
  | page_start("Cost figures"; "cost"),
    "The drive is QEMU's ``nvme`` device with nothing behind it. ``tools/bench/workloads`` defines the",
    "rows, and :doc:`benchmarks` has the method. Ratios are to the in-tree driver with no scheduler.", "",
    heading("Instructions per request"; "="),
    "Those of the whole machine: the application, the kernel, its threads and interrupts.", "",
    per_row($names; (.measured.instructions | thousands)
      + if .base then " (\(.measured.instructions / .base.instructions | times))" else "" end),
    heading("Doorbell writes and interrupts per request"; "="),
    per_row($names; .measured | "\(.doorbells | fixed(2)), \(.interrupts | fixed(2))"),
    heading("Memory per controller"; "="),
    "In KiB, with one namespace. The last two columns are computed from the first two.", "",
    ([["Driver", "2 CPUs", "8 CPUs", "A CPU's queues", "64 CPUs"],
      (("nvme-qos", "none") as $name | memory($name)
        | [$name, (.two, .eight, .per_cpu, .sixty_four | thousands)])] | table),
    heading("Targets"; "="),
    ([["Figure", "Ratio", "At most", "Verdict"],
      (targets | [.what, (.ratio | times), "\((.decimals // 2) as $decimals | .most | fixed($decimals))×",
        if .met then "met" else "**missed**" end])] | table);
