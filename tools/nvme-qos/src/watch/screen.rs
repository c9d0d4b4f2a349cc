// SPDX-License-Identifier: GPL-2.0

//! Draws `top`: a table of classes, cgroups and tenants, above graphs of the last samples.

use super::figures::{Figures, Service};
use crate::units::{show_bandwidth, show_size, show_time};
use ratatui::{
    layout::{Constraint, Layout, Rect},
    style::{Color, Style, Stylize},
    symbols::Marker,
    text::Line,
    widgets::{Axis, Block, Cell, Chart, Dataset, GraphType, Row, Table},
    Frame,
};
use std::collections::VecDeque;
use typed_text::printable;

const HISTORY: usize = 60;
const BAR_WIDTH: usize = 12;
const COLOURS: [Color; 4] = [Color::Magenta, Color::Green, Color::Blue, Color::Yellow];

/// The widths of [`Service::HEADINGS`], and the least width of a screen that shows each.
const COLUMNS: [(u16, u16); 10] = [
    (4, 0),
    (4, 0),
    (4, 64),
    (10, 0),
    (5, 97),
    (7, 56),
    (8, 75),
    (7, 83),
    (7, 0),
    (7, 0),
];
const BAR_FROM: u16 = 111;

/// What is on the screen.
#[derive(Default)]
pub struct Screen {
    /// Every drive's figures, the latest last.
    history: VecDeque<Vec<Figures>>,
    drive: usize,
    first_line: usize,
    pub colour: bool,
}

/// The speed that was kept, or else the share achieved, with a mark at what is due.
fn bar(service: &Service) -> String {
    let cells = |share: f64| (share * BAR_WIDTH as f64).round() as usize;
    let mark = service
        .due_share
        .map(|due| cells(due).clamp(1, BAR_WIDTH) - 1);
    let filled = cells(service.kept_speed.unwrap_or(service.share));
    let symbol = |cell| match (Some(cell) == mark, cell < filled) {
        (true, true) => '╋',
        (true, false) => '┃',
        (false, true) => '━',
        (false, false) => '·',
    };
    (0..BAR_WIDTH).map(symbol).collect()
}

impl Screen {
    pub fn push(&mut self, figures: Vec<Figures>) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(figures);
    }

    pub fn next_drive(&mut self) {
        self.drive = (self.drive + 1) % self.history.back().map_or(1, Vec::len).max(1);
        self.first_line = 0;
    }

    pub fn scroll(&mut self, lines: isize) {
        self.first_line = self.first_line.saturating_add_signed(lines);
    }

    fn style(&self, class: usize) -> Style {
        match self.colour {
            true => Style::new().fg(COLOURS[class]),
            false => Style::new(),
        }
    }

    fn draw_table(&self, frame: &mut Frame, area: Rect, figures: &Figures) {
        let arrange = |label: Cell<'static>, bar: Cell<'static>, cells: [String; 10]| {
            let shown = cells
                .into_iter()
                .zip(COLUMNS)
                .filter(|(_, (_, from))| area.width >= *from);
            let cells = shown.map(|(text, _)| Cell::new(Line::from(text).right_aligned()));
            Row::new(
                [label]
                    .into_iter()
                    .chain((area.width >= BAR_FROM).then_some(bar))
                    .chain(cells),
            )
        };
        let rows =
            figures
                .lines()
                .into_iter()
                .skip(self.first_line)
                .map(|(class, label, service)| {
                    let style = if label.starts_with(' ') {
                        Style::new()
                    } else {
                        self.style(class).bold()
                    };
                    let bar = Cell::new(bar(service)).style(self.style(class));
                    arrange(Cell::new(printable(&label)), bar, service.cells()).style(style)
                });
        let mut widths = vec![Constraint::Fill(1)];
        widths.extend((area.width >= BAR_FROM).then_some(Constraint::Length(BAR_WIDTH as u16)));
        widths.extend(
            COLUMNS
                .iter()
                .filter(|(_, from)| area.width >= *from)
                .map(|&(width, _)| Constraint::Length(width)),
        );
        let header = arrange(
            figures.heading().into(),
            "KEPT OR GOT".into(),
            Service::HEADINGS.map(String::from),
        );
        frame.render_widget(Table::new(rows, widths).header(header.reversed()), area);
    }

    /// One figure of the drive on show, with the latest sample at the right edge.
    fn series(&self, figure: impl Fn(&Figures) -> Option<f64>) -> Vec<(f64, f64)> {
        let samples = self.history.iter().zip(HISTORY - self.history.len()..);
        samples
            .filter_map(|(drives, x)| Some((x as f64, figure(drives.get(self.drive)?)?)))
            .collect()
    }

    fn draw_graphs(&self, frame: &mut Frame, area: Rect) {
        let by_class = |figure: fn(&Service) -> Option<f64>| -> Vec<_> {
            let series =
                |class: usize| self.series(|figures| figure(&figures.classes[class].service));
            (0..COLOURS.len())
                .map(|class| (self.style(class), series(class)))
                .collect()
        };
        let [left, middle, right] = Layout::horizontal([3, 3, 2].map(Constraint::Fill)).areas(area);
        let throughput = by_class(|service| Some(service.bps()).filter(|&bps| bps > 0.0));
        draw_graph(
            frame,
            left,
            "Throughput",
            &throughput,
            Scale::Linear,
            show_bandwidth,
        );
        let tails = by_class(|service| Some(service.p99_us?.max(1.0).log10()));
        draw_graph(frame, middle, "P99", &tails, Scale::Decades, |decades| {
            show_time(10f64.powf(decades))
        });
        let window = [(
            Style::new(),
            self.series(|figures| Some(figures.window_bytes as f64)),
        )];
        draw_graph(frame, right, "Window", &window, Scale::Linear, show_size);
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let drives = self.history.back().map_or(&[][..], Vec::as_slice);
        let Some(figures) = drives.get(self.drive) else {
            return frame.render_widget("Measuring...", frame.area());
        };
        let graph_height = if frame.area().height >= 20 {
            frame.area().height * 2 / 5
        } else {
            0
        };
        let heights = [
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(graph_height),
            Constraint::Length(1),
        ];
        let [title, table, graphs, keys] = Layout::vertical(heights).areas(frame.area());
        let room = usize::from(table.height.saturating_sub(1));
        let lines = figures.lines().len();
        self.first_line = self.first_line.min(lines.saturating_sub(room));

        frame.render_widget(printable(&figures.summary()).bold(), title);
        self.draw_table(frame, table, figures);
        self.draw_graphs(frame, graphs);
        let mut help = "q: quit".to_owned();
        if drives.len() > 1 {
            help += &format!(
                "   Tab: next drive ({} of {})",
                self.drive + 1,
                drives.len()
            );
        }
        if lines > room {
            help += &format!("   Up, Down: scroll ({} more)", lines - room);
        }
        frame.render_widget(help, keys);
    }
}

enum Scale {
    Linear,
    /// The values are logarithms.
    Decades,
}

fn draw_graph(
    frame: &mut Frame,
    area: Rect,
    title: &str,
    lines: &[(Style, Vec<(f64, f64)>)],
    scale: Scale,
    show: fn(f64) -> String,
) {
    let values = lines.iter().flat_map(|(_, points)| points).map(|&(_, y)| y);
    let most = values.clone().fold(1.0, f64::max);
    let bounds = match scale {
        Scale::Linear => [0.0, most * 1.1],
        Scale::Decades => [values.fold(most - 0.5, f64::min).floor(), most.ceil()],
    };
    let datasets = lines.iter().map(|(style, points)| {
        Dataset::default()
            .marker(Marker::Braille)
            .graph_type(GraphType::Line)
            .style(*style)
            .data(points)
    });
    let chart = Chart::new(datasets.collect())
        .block(Block::bordered().title(format!(" {title} ")))
        .x_axis(Axis::default().bounds([0.0, (HISTORY - 1) as f64]))
        .y_axis(Axis::default().bounds(bounds).labels(bounds.map(show)));
    frame.render_widget(chart, area);
}

#[cfg(test)]
mod tests {
    use super::{super::figures::tests::example, *};
    use ratatui::{backend::TestBackend, Terminal};

    fn drawn(width: u16, height: u16) -> String {
        let mut screen = Screen::default();
        screen.push(vec![example(Default::default(), "a\x1b[2Jb")]);
        screen.scroll(1000);
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| screen.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn a_classic_terminal_shows_shares_times_and_escaped_names() {
        let text = drawn(80, 24);
        for wanted in [
            "a\\u{1b}[2Jb[2]",
            "80%  25%  83%   410 kB/s",
            "WAITED IN DRIVE",
            "share",
            "Throughput",
            "Window",
        ] {
            assert!(text.contains(wanted), "no '{wanted}' in\n{text}");
        }
        assert!(!text.contains('\x1b'));
    }

    #[test]
    fn any_size_can_be_drawn() {
        for (width, height) in [(1, 1), (2, 30), (9, 20), (40, 3), (300, 100)] {
            assert_eq!(drawn(width, height).lines().count(), usize::from(height));
        }
    }
}
