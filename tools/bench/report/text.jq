# SPDX-License-Identifier: GPL-2.0
#
# Numbers, columns and reStructuredText.

# A number with so many decimals.
def fixed($decimals):
  (fabs * pow(10; $decimals) | round | tostring) as $digits
  | ("0" * ([$decimals + 1 - ($digits | length), 0] | max) + $digits) as $padded
  | (if . < 0 and $digits != "0" then "-" else "" end)
    + if $decimals == 0 then $padded else $padded[:-$decimals] + "." + $padded[-$decimals:] end;

def thousands: fixed(0) | gsub("(?<digit>[0-9])(?=([0-9]{3})+$)"; "\(.digit),");

def pad($width): . + " " * ([$width - length, 0] | max);

# The distinct values of f, in the order in which they first appear.
def distinct(f): reduce (.[] | f) as $value ([]; if index([$value]) then . else . + [$value] end);

# The measurement whose fields are those of $key, or null.
def find($key): first(.[] | select(. + $key == .)) // null;

def heading($title; $rule): $title, $rule * ($title | length), "";

def page_start($title; $part):
  ".. SPDX-License-Identifier: GPL-2.0", "",
  ".. Written by `make bench`, from tools/bench/report/.", "",
  "=" * ($title | length), heading($title; "="),
  "From ``make bench PARTS=\($part)``, one run, on emulated drives only:", "\(env.SETUP).", "";

# An array of rows of cells, the first row being the header.
def table:
  (transpose | map(map(length) | max)) as $widths
  | ($widths | map("=" * .) | join("  ")) as $rule
  | map([., $widths] | transpose | map(.[1] as $width | .[0] | pad($width)) | join("  ") | sub(" +$"; ""))
  | $rule, .[0], $rule, .[1:][], $rule, "";

# In the order of tables and legends.
def contenders: ["nvme-qos", "none", "mq-deadline", "kyber", "bfq", "bfq-weight", "iocost", "iocost-free"];
