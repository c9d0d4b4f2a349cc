# SPDX-License-Identifier: GPL-2.0
#
# The SVG of the isolation benchmark: shares above, tails below.

include "text";
include "judge";
include "svg";

def colour:
  {"nvme-qos": "#d55e00", none: "#777777", "mq-deadline": "#0072b2", kyber: "#56b4e9",
    bfq: "#009e73", "bfq-weight": "#7fbf3f", iocost: "#cc79a7", "iocost-free": "#7b3294"}[.];

def legend:
  contenders | to_entries[] | (60 + .key * 112) as $x
  | shape("circle"; {cx: $x, cy: 16, r: 5, fill: (.value | colour)}), caption($x + 9; 20; "start"; .value);

# For each row, a group of bars: the first tenant's share under each contender.
def shares_panel:
  def y: 270 - . * 2;
  map(select(is_shares and (.due | length) > 1)) | . as $all | distinct(.row) as $rows
  | (890 / ($rows | length)) as $step
  | title(50; 52; "The first tenant's share of the bytes (the black line is its due)"),
    (range(0; 101; 25) | rule(50; y; 940; y; "#dddddd"), caption(44; y + 4; "end"; "\(.)%")),
    ($rows | to_entries[] | .value as $row | (50 + .key * $step) as $left
      | [contenders[] as $contender | $all | find({$row, $contender}) | values] as $bars
      | ($left + ($step - 11 * ($bars | length)) / 2) as $first
      | ($bars | to_entries[] | .value.shares[0] as $share | shape("rect";
          {x: ($first + 11 * .key), y: ($share | y), width: 10, height: ($share * 2),
            fill: (.value.contender | colour)})),
        ($bars[0].due[0] | rule($left + 3; y; $left + $step - 3; y; "black")),
        caption($left + $step / 2; 286; "middle"; $row));

# One row's tails, on a logarithmic axis, against how busy the drive stayed.
def tail_panel($left):
  def x: $left + . * 2.5;
  def y: 570 - ([[., 1] | max, 300] | min | log10) * 85;
  .[0] as $row
  | shaded($row.bar.busy | x; $row.bar.tail | y; (100 | x) - ($row.bar.busy | x); (1 | y) - ($row.bar.tail | y)),
    (1, 3, 10, 30, 100, 300 | rule($left; y; 100 | x; y; "#dddddd"), caption($left - 6; y + 4; "end"; "\(.)×")),
    (range(0; 101; 25) | caption(x; 586; "middle"; "\(.)%")),
    caption(50 | x; 350; "middle"; $row.row), caption(50 | x; 604; "middle"; "die time in use"),
    ($row.limits[] | caption(.busy | x; (.tail | y) + 5; "middle"; "+")),
    (reverse[] | shape("circle"; {cx: (.busy | x), cy: (.tail // infinite | y), r: 5,
      fill: (.contender | colour), "fill-opacity": 0.85}));

def tail_panels:
  map(select(is_shares | not)) | . as $all
  | title(50; 326; "99th percentile of the protected tenant, in unloaded latencies (green meets the bar, + is the drive's limit)"),
    (distinct(.row) | to_entries[] | .key as $index | .value as $row
      | $all | map(select(.row == $row)) | tail_panel(50 + $index * 315));

def plot:
  map(judge) | sort_by(.contender != "nvme-qos")
  | drawing(960; 616; legend, shares_panel, tail_panels);
