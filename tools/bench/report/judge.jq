# SPDX-License-Identifier: GPL-2.0
#
# Turns a measurement of a scenario into its figures and its verdict.

include "text";

# `error` is how far any tenant may be from its due share, in percent of that share.
def share_bar: {error: 5, busy: 88};
def share_aim: {error: 1, busy: 96};

def percentages: add as $total | map(if $total > 0 then . * 100 / $total else 0 end);

def is_shares: .goals == "shares";

def judge_shares:
  .due = (.tenants | split(" ") | map(split(",")[1] | tonumber) | percentages)
  | .shares = (.bytes | percentages)
  | .error = ([.shares, .due] | transpose | map((.[0] / .[1] - 1) * 100 | fabs) | max)
  | .fair = (.error <= share_bar.error)
  | .meets_bar = (.fair and .busy >= share_bar.busy)
  | .meets_aim = (.error <= share_aim.error and .busy >= share_aim.busy);

# A tenant that completed nothing has no tail, and meets no goal.
def judge_tail:
  def meets($goal): .tail != null and .tail <= $goal.tail and .busy >= $goal.busy;
  (.goals | split("/") | map(split("x") | {tail: (.[0] | tonumber), busy: (.[1] | tonumber)}))
    as $goals
  | .bar = $goals[0]
  | .limits = $goals[1:]
  | .tail = (if .p99_us then .p99_us / .unloaded_us else null end)
  | .meets_bar = meets(.bar)
  | .meets_aim = (.meets_bar and any(meets(.limits[]); .));

def judge: if is_shares then judge_shares else judge_tail end;

def ratio_text($decimals): map(fixed($decimals)) | join(":");
def busy_text: if .busy then ", \(.busy | fixed(0))%" else "" end;
def tail_text:
  (if .tail then "\(.tail | fixed(if . < 20 then 1 else 0 end))×" else "starved" end) + busy_text;

# The figures of a judged measurement.
def figures($decimals): if is_shares then (.shares | ratio_text($decimals)) + busy_text else tail_text end;

def verdict:
  if .meets_aim then (if is_shares then "meets the aim" else "at the limit" end)
  elif .meets_bar then "meets the bar"
  else "misses the bar" end;
