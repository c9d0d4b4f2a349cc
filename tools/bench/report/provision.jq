# SPDX-License-Identifier: GPL-2.0
#
# The page and the plot of predictions against measurements.

include "text";
include "svg";

def most_error_percent: 5;

def error_percent: (.predicted / .measured - 1) * 100;
def error_text: error_percent | (if . >= 0.05 then "+" else "" end) + fixed(1) + "%";

# Equations 2 and 3 of the paper, for the high class under the default weights.
def paper: (.peak * 32 / (32 + 16 + 8 * .load)) as $iops | {$iops, mean_us: (.depth / $iops * 1e6)};

# A class that asks for less than its share never waits in the scheduler. Its latency is that of
# the window, which the driver keeps changing, and the paper has no equation for it.
def judged: .load as $load | .classes[] | .iops, (select(.class != "low" or $load == 1) | .mean_us);
def worst: [judged | error_percent | fabs] | max;

def progress:
  ("provision/\(.profile)" | pad(24)) + "load \(.load | fixed(1)): off by at most \(worst | fixed(1))%";

def misses: .[] | select(worst > most_error_percent) | progress;

def comparison($class):
  [["Load", "IOPS", "Predicted", "Error", "Latency, ms", "Predicted", "Error"]]
  + map(.load as $load | .classes[] | select(.class == $class) | [
      ($load | fixed(1)),
      (.iops | (.measured, .predicted | fixed(1)), error_text),
      (.mean_us | (.measured, .predicted | . / 1000 | fixed(1)), error_text)])
  | table;

def paper_worst:
  map(paper as $paper | .classes[0] | .iops + {predicted: $paper.iops}, .mean_us + {predicted: $paper.mean_us}
    | error_percent | fabs) | max;

def provision_page:
  . as $all
  | page_start("How good the predictions are"; "provision"),
    "The drive is calibrated. Then one fio in each of the three weighted classes reads 32 KiB at random,",
    "\(.[0].depth) deep, under the default settings. The low class's *load* is the part of its share that it asks",
    "for; at 1 it asks without end. The drive counts the throughput over 10 s, and fio the mean latency.", "",
    "The target is \(most_error_percent)% for every throughput, and for the latency of every class that wants more than it",
    "gets. The latency of the low class under a load below 1 is shown, but has no target.", "",
    "The host's load average was \(.[0].host_load | fixed(1)). Above its number of CPUs, the guest stalls and the drive",
    "runs empty, in the calibration as in the measurement. The errors are then the host's as well.", "",
    ".. image:: bench-provision.svg",
    "   :alt: Predicted and measured throughput and latency against the low class's load", "",
    (distinct(.profile)[] as $profile | $all | map(select(.profile == $profile))
      | heading("The drive ``\($profile)``"; "="),
        "The worst error that has a target is \(map(worst) | max | fixed(1))%. The equations of the paper, given the same",
        "calibration, are off by up to \(paper_worst | fixed(1))% for the high class.", "",
        (("high", "medium", "low") as $class | heading("The \($class) class"; "-"), comparison($class)));

def colour: {high: "#009e73", medium: "#0072b2", low: "#d55e00"}[.];

# One figure of the given classes, divided by $unit, from 0 up.
def panel($left; $top; $name; $key; $unit; $classes):
  [.[] | .load as $load | .classes[] | select(.class | IN($classes[]))
    | {$load, class} + (.[$key] | map_values(. / $unit))] as $points
  | ($points | map(.measured, .predicted) | max / 200 | ceil * 50) as $step
  | def x: $left + . * 380;
    def y: $top + 200 - . * 50 / $step;
    title($left; $top - 14; "\(.[0].profile): \($name)"),
    (range(0; 5) * $step | rule(0 | x; y; 1 | x; y; "#dddddd"), caption($left - 10; y + 4; "end"; .)),
    (range(0; 6) / 5 | caption(x; $top + 218; "middle"; fixed(1))),
    caption(0.5 | x; $top + 234; "middle"; "load of the low class"),
    ($points | group_by(.class)[] | (.[0].class | colour) as $colour
      | shape("polyline"; {points: (map("\(.load | x | fixed(1)),\(.predicted | y | fixed(1))") | join(" ")),
          fill: "none", stroke: $colour, "stroke-width": 2}),
        (.[] | shape("circle"; {cx: (.load | x), cy: (.measured | y), r: 4, fill: "white", stroke: $colour,
          "stroke-width": 2})));

def provision_plot:
  . as $all | distinct(.profile) as $profiles
  | drawing(960; 30 + 290 * ($profiles | length);
      (["high", "medium", "low"] | to_entries[] | (60 + .key * 90) as $x
        | shape("circle"; {cx: $x, cy: 16, r: 5, fill: (.value | colour)}), caption($x + 9; 20; "start"; .value)),
      caption(340; 20; "start"; "Lines are predicted, and rings measured."),
      ($profiles | to_entries[] | .value as $profile | (70 + .key * 290) as $top
        | $all | map(select(.profile == $profile))
        | panel(60; $top; "IOPS"; "iops"; 1; ["high", "medium", "low"]),
          panel(540; $top; "mean latency, ms"; "mean_us"; 1000; ["high", "medium"])));
