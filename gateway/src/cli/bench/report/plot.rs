//! Bar and line charts of a table's rows, as SVG.

use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use super::{
    Row,
    cell::{cell, number},
};

const WIDTH: u32 = 720;
const BAR_HEIGHT: u32 = 24;
const FONT: (&str, u32) = ("sans-serif", 15);
const TITLE_FONT: (&str, u32) = ("sans-serif", 18);
/// The Okabe-Ito palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

type Line = (String, Vec<(f64, f64)>);
type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;

pub struct Plot {
    title: String,
    shape: Shape,
}

enum Shape {
    Bars(Vec<(String, f64)>),
    Lines { lines: Vec<Line>, axes: [String; 2] },
}

fn largest(values: impl Iterator<Item = f64>) -> f64 {
    Some(values.fold(0.0, f64::max)).filter(|largest| *largest > 0.0).unwrap_or(1.0)
}

impl Plot {
    /// A bar for each row that has a `value`.
    pub fn bars<'a>(title: impl Into<String>, rows: impl Iterator<Item = &'a Row>, label: &str, value: &str) -> Self {
        let bars = rows.filter_map(|row| Some((cell(row.get(label)?), row.get(value)?.as_f64()?)));
        Self { title: title.into(), shape: Shape::Bars(bars.collect()) }
    }

    /// A line for each value of the column `label`.
    pub fn lines<'a>(
        title: impl Into<String>,
        rows: impl Iterator<Item = &'a Row>,
        label: &str,
        [x, y]: [&str; 2],
    ) -> Self {
        let mut lines: Vec<Line> = Vec::new();
        let point = |row: &Row| Some((cell(row.get(label)?), (row.get(x)?.as_f64()?, row.get(y)?.as_f64()?)));
        for (name, point) in rows.filter_map(point) {
            match lines.iter_mut().find(|(known, _)| *known == name) {
                Some((_, points)) => points.push(point),
                None => lines.push((name, vec![point])),
            }
        }
        Self { title: title.into(), shape: Shape::Lines { lines, axes: [x, y].map(|axis| axis.replace('_', " ")) } }
    }

    pub fn svg(&self) -> anyhow::Result<String> {
        let height = if let Shape::Bars(bars) = &self.shape { 50 + BAR_HEIGHT * bars.len() as u32 } else { 340 };
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
            area.fill(&WHITE)?;
            let inside = area.margin(6, 6, 6, 16).titled(&self.title, TITLE_FONT)?;
            match &self.shape {
                Shape::Bars(bars) => draw_bars(&inside, bars)?,
                Shape::Lines { lines, axes } => draw_lines(&inside, lines, axes)?,
            }
            area.present()?;
        }
        Ok(svg)
    }
}

fn draw_bars(area: &Area<'_>, bars: &[(String, f64)]) -> anyhow::Result<()> {
    let left = 16 + 7 * bars.iter().map(|(label, _)| label.len().min(40)).max().unwrap_or(0) as i32;
    let scale = f64::from(WIDTH as i32 - left - 100) / largest(bars.iter().map(|(_, value)| *value));
    let anchored = |side| TextStyle::from(FONT.into_font()).pos(Pos::new(side, VPos::Center));
    for (middle, (label, value)) in (18..).step_by(BAR_HEIGHT as usize).zip(bars) {
        let right = left + (value.max(0.0) * scale) as i32;
        area.draw(&Rectangle::new([(left, middle - 8), (right + 1, middle + 8)], COLOURS[0].filled()))?;
        area.draw_text(label, &anchored(HPos::Right), (left - 8, middle))?;
        area.draw_text(&number(*value), &anchored(HPos::Left), (right + 8, middle))?;
    }
    Ok(())
}

fn draw_lines(area: &Area<'_>, lines: &[Line], [x, y]: &[String; 2]) -> anyhow::Result<()> {
    let points = || lines.iter().flat_map(|(_, points)| points);
    let ranges = (0.0..largest(points().map(|point| point.0)), 0.0..1.05 * largest(points().map(|point| point.1)));
    let (area, legend) = area.split_horizontally(WIDTH - 190);
    let mut chart = ChartBuilder::on(&area);
    let mut chart =
        chart.margin(10).x_label_area_size(40).y_label_area_size(70).build_cartesian_2d(ranges.0, ranges.1)?;
    let label = |value: &f64| number((value * 1e6).round() / 1e6);
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).x_labels(6).y_labels(6).x_label_formatter(&label).y_label_formatter(&label);
    mesh.label_style(FONT).x_desc(x).y_desc(y).draw()?;
    for (((name, points), colour), top) in lines.iter().zip(COLOURS.iter().cycle()).zip((16..).step_by(22)) {
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2)).point_size(2))?;
        legend.draw(&Rectangle::new([(8, top + 4), (24, top + 8)], colour.filled()))?;
        legend.draw_text(name, &FONT.into_font().into(), (30, top))?;
    }
    Ok(())
}
