//! Line charts for the docs.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

/// Told apart also by those who confuse red and green.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(153, 153, 153),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(0, 114, 178),
    RGBColor(204, 121, 167),
];

/// A chart with a logarithmic scale.
pub struct Panel<'a> {
    pub title: &'a str,
    pub x_label: &'a str,
    pub lines: Vec<(&'a str, Vec<(f64, f64)>)>,
}

/// Draws the panels side by side. The last has the legend, in the room left at its right.
pub fn draw(path: &Path, panels: &[Panel<'_>]) -> Result<(), Box<dyn Error>> {
    let root = SVGBackend::new(path, (520 * panels.len() as u32, 380)).into_drawing_area();
    root.fill(&WHITE)?;
    for (index, (area, panel)) in
        root.split_evenly((1, panels.len())).iter().zip(panels).enumerate()
    {
        let has_legend = index + 1 == panels.len();
        let points = || panel.lines.iter().flat_map(|(_, points)| points);
        let right =
            points().map(|point| point.0).fold(0.0, f64::max) * if has_legend { 1.4 } else { 1.02 };
        let (low, high) = points()
            .fold((f64::MAX, 0.0), |(low, high), point| (point.1.min(low), point.1.max(high)));
        // The scale gets labels only if it holds a power of ten.
        let bottom = (low / 1.2).min(10f64.powf(high.log10().floor()));
        let mut chart = ChartBuilder::on(area)
            .caption(panel.title, ("sans-serif", 18))
            .margin(10)
            .x_label_area_size(38)
            .y_label_area_size(50)
            .build_cartesian_2d(0.0..right, (bottom..high * 1.2).log_scale())?;
        let plain = |value: &f64| format!("{}", (value * 1000.0).round() / 1000.0);
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).x_desc(panel.x_label).label_style(("sans-serif", 14));
        mesh.x_labels(6).x_label_formatter(&plain).y_label_formatter(&plain).draw()?;
        for ((name, points), colour) in panel.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
        }
        if has_legend {
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::MiddleRight).label_font(("sans-serif", 14));
            legend.background_style(WHITE).draw()?;
        }
    }
    Ok(root.present()?)
}
