//! Markdown tables that also line up on a terminal.

use super::{Machine, Results, grouped};
use crate::control::{BASE_MODIFICATION_RATE, Control};
use crate::cost::{Case, Cost};

pub fn all(results: &Results) -> String {
    let Machine { cpu, cpus, kernel, load } = &results.machine;
    let heading = format!("{cpu}, {cpus} CPUs, Linux {kernel}, load average {load} at the start\n");
    [heading, program(results), wire(results), agent(results), summary(results)].concat()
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

/// The project's targets, each judged by the slower direction, or at the largest session count measured.
fn summary(results: &Results) -> String {
    let slower = |case: &Case, method: fn(&Cost) -> f64| method(&case.uplink).max(method(&case.downlink));
    let lookups = |sessions| results.case(sessions, 0).map(|case| slower(case, |c| c.single_ns) / case.route_lookup_ns);
    let looped = |sessions| results.case(sessions, 0).map(|case| slower(case, |cost| cost.loop_ns));
    // A shared machine changes speed between cases. The router changes with it, and like the rules it is bound by CPU.
    let in_routers = |rules| results.case(1, rules).map(|case| slower(case, |cost| cost.loop_ns) / case.router.loop_ns);
    let ratio = |a: Option<f64>, b: Option<f64>| Some(a? / b?);
    let at = |sessions| results.n4.iter().find(|control| control.sessions == sessions);
    let largest = results.n4.iter().max_by_key(|control| control.sessions);
    let memory =
        largest.map(|c| (c.memory.kernel_bytes + c.memory.agent_bytes) as f64 / f64::from(c.sessions) / 1024.0);
    let p99 = largest.and_then(|control| control.modification.first()).map(|report| report.latency.p99_us / 1e3);
    let at_most = [
        ("Route lookups per packet, 1 session, single runs", lookups(1), 0.53),
        ("Route lookups per packet, 100,000 sessions, single runs", lookups(100_000), 2.35),
        ("Cost of 1,000,000 sessions over 100,000, tight loop", ratio(looped(1_000_000), looped(100_000)), 1.5),
        ("The same in single runs, each over its route lookup", ratio(lookups(1_000_000), lookups(100_000)), 1.5),
        ("Cost of the last of 16 SDF rules over none, each over its router", ratio(in_routers(16), in_routers(0)), 2.0),
        ("KiB per session, kernel and agent", memory, 3.0),
        ("Modification p99 at 10,000 per second, ms", p99, 1.0),
        ("Per cent of a core, idle with 1,000,000 sessions", at(1_000_000).map(|c| c.idle_cpu_percent), 3.0),
        ("Seconds to resume 100,000 sessions", at(100_000).map(|c| c.resume_seconds), 2.0),
    ];
    let row = |name: &str, value, target, met| {
        vec![name.to_owned(), value, target, if met { "yes" } else { "NO" }.to_owned()]
    };
    let mut rows: Vec<_> = at_most
        .into_iter()
        .filter_map(|(name, value, most)| {
            value.map(|v| row(name, format!("{v:.2}"), format!("at most {most}"), v <= most))
        })
        .collect();
    let rate = largest.map(|control| control.establishment.per_second);
    rows.extend(
        rate.map(|rate| row("Establishments per second", grouped(rate), "at least 20,000".into(), rate >= 20_000.0)),
    );
    table("Against the project's targets", &["Measure", "Measured", "Target", "Met"], rows)
}
