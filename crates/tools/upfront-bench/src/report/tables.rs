//! Markdown tables that also line up on a terminal.

use super::results::{Findings, Machine, Results};
use crate::control::{BASE_MODIFICATION_RATE, Control};
use crate::cost::{Case, Cost};

pub fn all(findings: &Findings) -> String {
    let results = &findings.results;
    let Machine { cpu, cpus, kernel, load } = &results.machine;
    let heading = format!("{cpu}, {cpus} CPUs, Linux {kernel}, load average {load} at the start\n");
    [heading, sites(findings), scaling(findings), program(results), wire(results), agent(results)].concat()
}

/// A count with thousands separators.
pub fn grouped(number: f64) -> String {
    let digits: Vec<char> = format!("{number:.0}").chars().collect();
    digits.rchunks(3).rev().map(String::from_iter).collect::<Vec<_>>().join(",")
}

fn table(title: &str, header: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let header: Vec<String> = header.iter().map(|&cell| cell.to_owned()).collect();
    let width = |n: usize| rows.iter().chain([&header]).map(|row| row[n].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    // A column of numbers is set to the right.
    let numeric =
        |n: usize| rows.iter().all(|row| row[n].starts_with(|c: char| c.is_ascii_digit() || "-I".contains(c)));
    let line = |row: &Vec<String>| {
        let cell = |(n, text): (usize, &String)| match numeric(n) {
            true => format!(" {text:>0$} |", widths[n]),
            false => format!(" {text:<0$} |", widths[n]),
        };
        format!("|{}\n", row.iter().enumerate().map(cell).collect::<String>())
    };
    let rule = (0..header.len()).map(|n| "-".repeat(widths[n] - 1) + if numeric(n) { ":" } else { "-" }).collect();
    format!("\n{title}\n\n{}", [&header, &rule].into_iter().chain(&rows).map(line).collect::<String>())
}

fn sites(findings: &Findings) -> String {
    let rows = findings.sites.iter().map(|cost| {
        vec![
            cost.site.clone(),
            grouped(cost.sessions.into()),
            format!("{:.0}", cost.uplink_ns),
            format!("{:.0}", cost.downlink_ns),
            format!("{:.0}", cost.route_lookup_ns),
            format!("{:.2}", cost.route_lookups),
            format!("{:.0}%", cost.forwarded_percent),
            cost.tuned_percent.map_or("-".into(), |percent| format!("{percent:.1}%")),
        ]
    });
    let header = ["Site", "Sessions", "Uplink", "Downlink", "Route lookup", "In lookups", "Forwarded", "Tuned path"];
    table("Program time by site, ns per packet above the empty program", &header, rows.collect())
}

fn scaling(findings: &Findings) -> String {
    let rows = findings.scaling.iter().map(|run| {
        vec![
            run.site.clone(),
            grouped(run.sessions.into()),
            run.direction.to_string(),
            grouped(run.one_cpu_per_second),
            grouped(run.two_cpus_per_second),
            format!("{:.2}", run.ratio),
            format!("{:.2}", run.route_lookup_ratio),
        ]
    });
    let header = ["Site", "Sessions", "Direction", "One CPU", "Two CPUs", "Ratio", "Ratio of route lookups"];
    table("Packets a second in a tight loop, with a slice limit set", &header, rows.collect())
}

fn program(results: &Results) -> String {
    let row = |case: &Case, method: fn(&Cost) -> f64, extra: Option<f64>| {
        let costs = [&case.uplink, &case.downlink, &case.router, &case.empty].map(method);
        let times = costs.into_iter().chain(extra).map(|ns| format!("{ns:.0}"));
        [grouped(case.sessions as f64), case.sdf_rules.to_string(), case.frame_size.clone()]
            .into_iter()
            .chain(times)
            .collect()
    };
    let header = ["Sessions", "SDF rules", "Frame", "Uplink", "Downlink", "XDP router", "Empty", "Route lookup"];
    let looped = results.program.iter().map(|case| row(case, |cost| cost.loop_ns, None));
    let singles = results.program.iter().map(|case| row(case, |cost| cost.single_ns, Some(case.route_lookup_ns)));
    table("Program time in a tight loop, ns per packet above the empty program", &header[..7], looped.collect())
        + &table("Program time in single runs, ns per packet above the empty program", &header, singles.collect())
}

fn wire(results: &Results) -> String {
    let rows = results.wire.iter().map(|run| {
        let [p50, p99] = [run.latency.p50_us, run.latency.p99_us].map(|us| format!("{us:.0}"));
        let loss = format!("{:.3}%", run.loss_percent());
        vec![run.path.clone(), run.frame_size.clone(), grouped(run.delivered_per_second), loss, p50, p99]
    });
    let header = ["Path", "Frame", "Delivered per second", "Loss", "p50 µs", "p99 µs"];
    table("Across veth, with generator, forwarding and receiver on one CPU", &header, rows.collect())
}

fn agent(results: &Results) -> String {
    let requests = results.n4.iter().flat_map(|control| {
        let runs = [
            ("establishment", control.establishment.per_second, control.establishment.latency),
            ("bare UDP echo", BASE_MODIFICATION_RATE.into(), control.echo),
        ];
        let modifications = control.modification.iter().map(|run| ("modification", run.per_second, run.latency));
        runs.into_iter().chain(modifications).map(|(name, rate, latency)| {
            let numbers = [rate, latency.p50_us, latency.p99_us, latency.p999_us, latency.max_us];
            [grouped(control.sessions.into()), name.to_owned()].into_iter().chain(numbers.map(grouped)).collect()
        })
    });
    let state = results.n4.iter().map(|control| {
        let Control { sessions, memory, establishment_cpu_us, idle_cpu_percent, resume_seconds, .. } = control;
        let each =
            [memory.kernel_bytes, memory.agent_bytes, memory.journal_bytes].map(|n| n as f64 / f64::from(*sessions));
        let rest = [
            format!("{establishment_cpu_us:.1} µs"),
            format!("{idle_cpu_percent:.2}%"),
            format!("{resume_seconds:.2} s"),
        ];
        [f64::from(*sessions)].into_iter().chain(each).map(grouped).chain(rest).collect()
    });
    let header = ["Sessions", "Request", "Per second", "p50 µs", "p99 µs", "p99.9 µs", "Max µs"];
    table("N4, with the journal on and the agent on one CPU", &header, requests.collect())
        + &table(
            "Bytes and CPU time per session, idle load, and time to resume after kill -9",
            &["Sessions", "Kernel", "Agent", "Journal on disk", "CPU to establish", "Idle CPU", "Resume"],
            state.collect(),
        )
}
