# SPDX-License-Identifier: GPL-2.0
#
# The elements of a plot.

include "text";

def element($name; $attributes):
  "<\($name)" + ($attributes | to_entries | map(
    " \(.key)=\"\(.value | if type == "number" then fixed(1) else . end)\"") | add);
def shape($name; $attributes): element($name; $attributes) + "/>";
def caption($x; $y; $anchor; $text): element("text"; {$x, $y, "text-anchor": $anchor}) + ">\($text)</text>";
def title($x; $y; $text): element("text"; {$x, $y, "font-weight": "bold", "font-size": 14}) + ">\($text)</text>";
def rule($x1; $y1; $x2; $y2; $stroke): shape("line"; {$x1, $y1, $x2, $y2, $stroke});
def shaded($x; $y; $width; $height): shape("rect"; {$x, $y, $width, $height, fill: "#dff2df"});

def drawing($width; $height; content):
  "<!-- SPDX-License-Identifier: GPL-2.0 -->",
  element("svg"; {xmlns: "http://www.w3.org/2000/svg", viewBox: "0 0 \($width) \($height)", $width,
    "font-family": "sans-serif", "font-size": 12}) + ">",
  shape("rect"; {$width, $height, fill: "white"}),
  content,
  "</svg>";
