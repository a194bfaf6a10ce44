//! A bar chart of the time per packet.

use super::{Results, grouped};

const WIDTH: usize = 820;
const LEFT: usize = 290;
const TOP: usize = 76;
const BAR: usize = 12;
const GROUP: usize = 3 * BAR + 12;
const LONGEST_BAR: f64 = 470.0;
/// Colours that readers with any common colour blindness can tell apart.
const SERIES: [(&str, &str); 3] =
    [("UPF uplink", "#0072b2"), ("UPF downlink", "#e69f00"), ("Plain XDP router", "#999999")];

fn text(x: usize, y: usize, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x}' y='{y}' {attributes}>{content}</text>\n")
}

fn bar(x: usize, y: usize, width: usize, colour: &str, label: &str) -> String {
    format!("<rect x='{x}' y='{y}' width='{width}' height='{}' fill='{colour}'/>\n", BAR - 1)
        + &text(x + width + 5, y + BAR - 2, "font-size='11'", label)
}

pub fn svg(results: &Results) -> String {
    let times: Vec<_> =
        results.program.iter().map(|c| [c.uplink, c.downlink, c.router].map(|cost| cost.loop_ns)).collect();
    let longest = times.iter().flatten().copied().fold(1.0, f64::max);
    let height = TOP + GROUP * times.len() + 8;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    svg += &text(12, 22, "font-size='15' font-weight='bold'", "Program time in a tight loop, ns per packet");
    svg += &text(12, 40, "fill='#555555'", &format!("{}, Linux {}", results.machine.cpu, results.machine.kernel));
    for (n, (name, colour)) in SERIES.into_iter().enumerate() {
        svg += &bar(LEFT + 130 * n, 52, BAR, colour, name);
    }
    for (row, (case, times)) in results.program.iter().zip(times).enumerate() {
        let top = TOP + row * GROUP;
        let count = |n: usize, noun| format!("{} {noun}{}, ", grouped(n as f64), if n == 1 { "" } else { "s" });
        let rules = if case.sdf_rules == 0 { String::new() } else { count(case.sdf_rules.into(), "SDF rule") };
        let unit = if case.frame_size == "IMIX" { "" } else { " bytes" };
        let label = format!("{}{rules}{}{unit}", count(case.sessions, "session"), case.frame_size);
        svg += &text(LEFT - 8, top + 2 * BAR - 2, "text-anchor='end'", &label);
        for (n, (ns, (_, colour))) in times.into_iter().zip(SERIES).enumerate() {
            svg += &bar(LEFT, top + n * BAR, (LONGEST_BAR * ns / longest) as usize, colour, &format!("{ns:.0}"));
        }
    }
    svg + "</svg>\n"
}
