//! Bar charts, one below the other.

use super::results::Findings;
use super::tables::grouped;

const WIDTH: usize = 820;
/// Where the bars begin.
const LEFT: usize = 290;
const LONGEST_BAR: f64 = 400.0;
const BAR: usize = 12;
const GAP: usize = 12;
/// Colours that readers with any common colour blindness can tell apart.
const COLOURS: [&str; 3] = ["#0072b2", "#e69f00", "#999999"];

struct Chart {
    title: &'static str,
    series: &'static [&'static str],
    rows: Vec<Row>,
}

struct Row {
    label: String,
    /// One for each series.
    bars: Vec<Bar>,
}

struct Bar {
    value: f64,
    label: String,
}

impl Bar {
    fn plain(value: f64) -> Self {
        Self { value, label: format!("{value:.0}") }
    }
}

fn count(n: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(n as f64), if n == 1 { "" } else { "s" })
}

fn sites(findings: &Findings) -> Chart {
    let rows = findings.sites.iter().map(|cost| {
        let upf = |ns: f64| Bar { value: ns, label: format!("{ns:.0} ({:.2} lookups)", ns / cost.route_lookup_ns) };
        Row {
            label: format!("{}, {}", cost.site, count(cost.sessions as usize, "session")),
            bars: vec![upf(cost.uplink_ns), upf(cost.downlink_ns), Bar::plain(cost.route_lookup_ns)],
        }
    });
    let series = &["UPF uplink", "UPF downlink", "Kernel route lookup"];
    Chart { title: "Program time by site, ns per packet", series, rows: rows.collect() }
}

fn scaling(findings: &Findings) -> Chart {
    let rows = findings.scaling.iter().map(|run| {
        let bar = |rate: f64| Bar { value: rate, label: format!("{:.2}", rate / 1e6) };
        Row {
            label: format!("{}, {}, {}", run.site, count(run.sessions as usize, "session"), run.direction),
            bars: vec![bar(run.one_cpu_per_second), bar(run.two_cpus_per_second)],
        }
    });
    Chart { title: "Million packets a second in a tight loop", series: &["One CPU", "Two CPUs"], rows: rows.collect() }
}

fn program(findings: &Findings) -> Chart {
    let rows = findings.results.program.iter().map(|case| {
        let sessions = Some(count(case.sessions, "session"));
        let rules = (case.sdf_rules > 0).then(|| count(case.sdf_rules.into(), "SDF rule"));
        let size = Some(format!("{}{}", case.frame_size, if case.frame_size == "IMIX" { "" } else { " bytes" }));
        Row {
            label: [sessions, rules, size].into_iter().flatten().collect::<Vec<_>>().join(", "),
            bars: [case.uplink, case.downlink, case.router].map(|cost| Bar::plain(cost.loop_ns)).into(),
        }
    });
    let series = &["UPF uplink", "UPF downlink", "Plain XDP router"];
    Chart { title: "Program time in a tight loop, ns per packet", series, rows: rows.collect() }
}

/// A picture that grows downwards.
#[derive(Default)]
struct Canvas {
    elements: String,
    height: usize,
}

impl Canvas {
    fn text(&mut self, x: usize, y: usize, attributes: &str, content: &str) {
        let content = content.replace('&', "&amp;").replace('<', "&lt;");
        self.elements += &format!("<text x='{x}' y='{y}' {attributes}>{content}</text>\n");
    }

    fn bar(&mut self, x: usize, width: usize, colour: &str, label: &str) {
        let y = self.height;
        self.elements += &format!("<rect x='{x}' y='{y}' width='{width}' height='{}' fill='{colour}'/>\n", BAR - 1);
        self.text(x + width + 5, y + BAR - 2, "font-size='11'", label);
    }

    fn line(&mut self, attributes: &str, content: &str) {
        self.height += 22;
        self.text(GAP, self.height, attributes, content);
    }

    fn chart(&mut self, chart: &Chart) {
        self.line("font-size='15' font-weight='bold'", chart.title);
        self.height += GAP;
        for (n, (name, colour)) in chart.series.iter().zip(COLOURS).enumerate() {
            self.bar(LEFT + 130 * n, BAR, colour, name);
        }
        self.height += BAR + GAP;

        let longest = chart.rows.iter().flat_map(|row| &row.bars).map(|bar| bar.value).fold(1.0, f64::max);
        for row in &chart.rows {
            self.text(LEFT - 8, self.height + row.bars.len() * BAR / 2 + 4, "text-anchor='end'", &row.label);
            for (bar, colour) in row.bars.iter().zip(COLOURS) {
                self.bar(LEFT, (LONGEST_BAR * bar.value / longest) as usize, colour, &bar.label);
                self.height += BAR;
            }
            self.height += GAP;
        }
    }
}

pub fn svg(findings: &Findings) -> String {
    let machine = &findings.results.machine;
    let mut canvas = Canvas::default();
    canvas.line("fill='#555555'", &format!("{}, Linux {}", machine.cpu, machine.kernel));
    for chart in [sites(findings), scaling(findings), program(findings)] {
        if !chart.rows.is_empty() {
            canvas.chart(&chart);
        }
    }

    let height = canvas.height + GAP;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n{}</svg>\n",
        canvas.elements
    )
}
