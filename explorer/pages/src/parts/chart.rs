//! Charts, drawn on the server as SVG.

use crate::{
    format::compact,
    html::{Html, html, join},
};

const WIDTH: f64 = 600.0;
const HEIGHT: f64 = 100.0;

/// How the values are drawn.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    Bars,
    /// A line through the points, which passes over those that have no value.
    Curve,
    /// Each value holds until the next.
    Steps,
}

/// One of a chart's evenly spaced columns.
pub(crate) struct Point {
    pub(crate) value: Option<f64>,
    /// What pointing at the column shows.
    pub(crate) label: String,
}

pub(crate) struct Chart {
    pub(crate) shape: Shape,
    /// The class that colours it.
    pub(crate) tone: &'static str,
    /// What it shows, for those who cannot see it.
    pub(crate) summary: String,
    pub(crate) points: Vec<Point>,
    /// The labels of its left and right ends.
    pub(crate) span: [String; 2],
}

/// The least round number that is not under `highest`, and whose half is round too.
fn ceiling(highest: f64) -> f64 {
    if highest <= 0.0 {
        return 1.0;
    }
    let unit = 10_f64.powf(highest.log10().floor());
    let rounds = [1.0, 2.0, 3.0, 4.0, 6.0, 8.0].map(|multiple| multiple * unit);
    rounds.into_iter().find(|&round| round >= highest).unwrap_or(10.0 * unit)
}

impl Chart {
    pub(crate) fn render(&self) -> Html {
        let top = ceiling(self.points.iter().filter_map(|point| point.value).fold(0.0, f64::max));
        let column_width = WIDTH / self.points.len().max(1) as f64;
        let place =
            |(index, point): (usize, &Point)| Some((index as f64 * column_width, HEIGHT * (1.0 - point.value? / top)));
        let places: Vec<_> = self.points.iter().enumerate().filter_map(place).collect();
        let drawing = self.shape.draw(&places, column_width);
        let width = format!("{column_width:.1}");
        let columns = join(self.points.iter().enumerate().map(|(index, point)| {
            let left = format!("{:.1}", index as f64 * column_width);
            html! { <rect x=left width=width.as_str() height="100"><title>{point.label.as_str()}</title></rect> }
        }));
        let scale = join([top, top / 2.0, 0.0].map(|value| html! { <span>{compact(value)}</span> }));
        let span = join(self.span.iter().map(|end| html! { <span>{end.as_str()}</span> }));
        html! {
            <div class=format!("chart {}", self.tone) role="img" aria-label=self.summary.as_str()>
                <div class="scale">{scale}</div>
                <svg viewBox="0 0 600 100" preserveAspectRatio="none">
                    {path("rules", "M0 0H600M0 50H600M0 100H600")} {drawing} {columns}
                </svg>
                <div class="span">{span}</div>
            </div>
        }
    }
}

fn path(class: &str, outline: &str) -> Html {
    html! { <path class=class d=outline /> }
}

impl Shape {
    /// Draws from each column's left edge and its value's distance from the top.
    fn draw(self, places: &[(f64, f64)], column_width: f64) -> Html {
        let corners: Vec<_> = match self {
            Self::Bars => {
                let (inset, width) = (column_width * 0.14, column_width * 0.72);
                // A value too small to scale still gets a sliver.
                let bar = |&(x, y): &(f64, f64)| format!("M{:.1} 100V{:.1}h{width:.1}V100z", x + inset, y.min(98.5));
                return path("bars", &places.iter().filter(|(_, y)| *y < HEIGHT).map(bar).collect::<String>());
            }
            Self::Curve if places.len() > 1 => places.iter().map(|&(x, y)| (x + column_width / 2.0, y)).collect(),
            Self::Curve | Self::Steps => places.iter().flat_map(|&(x, y)| [(x, y), (x + column_width, y)]).collect(),
        };
        let (Some((left, _)), Some((right, _))) = (corners.first(), corners.last()) else { return join([]) };
        let line: String = corners.iter().map(|(x, y)| format!(" {x:.1} {y:.1}")).collect();
        join([path("area", &format!("M{line} {right:.1} 100 {left:.1} 100z")), path("curve", &format!("M{line}"))])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::html::document;

    fn drawn(shape: Shape, values: &[Option<f64>]) -> String {
        let points = values.iter().map(|&value| Point { value, label: String::new() }).collect();
        document(Chart { shape, tone: "good", summary: String::new(), points, span: Default::default() }.render())
    }

    #[test]
    fn the_scale_ends_on_a_round_number() {
        assert_eq!([0.0, 1.0, 1.1, 4.5, 81.0, 300.0].map(ceiling), [1.0, 1.0, 2.0, 6.0, 100.0, 300.0]);
    }

    #[test]
    fn values_are_drawn_to_scale() {
        assert!(
            drawn(Shape::Steps, &[Some(50.0), Some(100.0)]).contains("M 0.0 50.0 300.0 50.0 300.0 0.0 600.0 0.0\"")
        );
        assert!(drawn(Shape::Curve, &[Some(1.0), None, Some(2.0)]).contains("M 100.0 50.0 500.0 0.0\""));
    }

    #[test]
    fn nothing_and_zeros_and_the_largest_balance_can_be_drawn() {
        for shape in [Shape::Bars, Shape::Curve, Shape::Steps] {
            for values in [&[][..], &[None], &[Some(0.0)], &[Some(u128::MAX as f64)]] {
                let chart = drawn(shape, values);
                assert!(!chart.contains("NaN") && !chart.contains("inf"), "{chart}");
            }
        }
    }
}
