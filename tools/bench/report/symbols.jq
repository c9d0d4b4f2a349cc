# SPDX-License-Identifier: GPL-2.0
#
# The page of instructions by symbol.

include "text";

def shown: 12;
def total: map(.count) | add // 0;
def in_driver: .name | test("\\[nvme");
def in_user_space: .name == "(user space)";
def short: sub(" \\[.*\\]$"; "") | gsub("(\\w+::)+(?<last>[A-Z]\\w*)"; .last);

def summary:
  .symbols | [(map(select(in_driver)) | total), (map(select(in_driver or in_user_space | not)) | total),
    (map(select(in_user_space)) | total), total] | map(thousands);

def progress:
  (summary as [$driver, $kernel, $user]
    | "\(.contender) \(.row): \($driver) in the driver, \($kernel) in the rest of the kernel, \($user) in user space"),
  (.symbols | sort_by(-.count)[:5 * shown][] | "  \(.count | thousands | pad(7))\(.name | short)");

# There is no target here to miss.
def misses: empty;

def busiest(filter):
  [["Symbol", "Instructions"],
    (.symbols | map(select(filter)) | sort_by(-.count)[:shown][] | select(.count >= 1)
      | ["``\(.name | short)``", (.count | thousands)])] | table;

def symbols_page:
  page_start("Where the instructions go"; "symbols"),
    "Instructions per request in the rows of :doc:`bench-cost`, counted by a QEMU plugin. A driver's",
    "figure leaves out what it calls in the rest of the kernel.", "",
    ([["Row", "Driver", "In the driver", "Rest of the kernel", "User space", "All"],
      (sort_by(.row)[] | ["``\(.row)``", .contender] + summary)] | table),
    (.[] | select(.contender == "nvme-qos")
      | heading("nvme-qos in ``\(.row)``"; "="), busiest(in_driver), busiest(in_driver or in_user_space | not));
