// SPDX-License-Identifier: GPL-2.0

//! What the pictures have in common.

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub const TEXT: (&str, u32) = ("sans-serif", 15);
pub const TITLE: (&str, u32) = ("sans-serif", 18);
pub const GRID: RGBColor = RGBColor(0xdd, 0xdd, 0xdd);

/// Colours that the colour-blind can tell apart.
pub const COLOURS: [RGBColor; 8] = [
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x77, 0x77, 0x77),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0x7f, 0xbf, 0x3f),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x7b, 0x32, 0x94),
];

/// An SVG with a legend of `names` in the [`COLOURS`], and what `draw` puts below it.
pub fn svg(height: u32, names: &[&str], draw: impl Fn(&Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    {
        let whole = SVGBackend::with_string(&mut text, (1080, height)).into_drawing_area();
        whole.fill(&WHITE)?;
        let (legend, body) = whole.split_vertically(32);
        for ((name, colour), x) in names.iter().zip(COLOURS).zip((60..).step_by(120)) {
            legend.draw(&Circle::new((x, 16), 5, colour.filled()))?;
            legend.draw(&Text::new(*name, (x + 10, 11), TEXT))?;
        }
        draw(&body)?;
        whole.present()?;
    }
    Ok(format!("<!-- SPDX-License-Identifier: GPL-2.0 -->\n{text}"))
}
