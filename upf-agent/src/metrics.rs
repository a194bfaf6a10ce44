//! Prometheus metrics. No label takes a value from the network, so their number is bounded.

use std::collections::HashMap;
use std::time::Duration;

use pfcp::{Cause, MessageType};
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};

/// What the agent counts itself. The rest is read from the tables for each scrape. Clones count together.
#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    durations: HistogramVec,
    sent: IntCounterVec,
    discarded: IntCounterVec,
    exceptions: IntCounterVec,
    /// The series that have been used, so that a request costs no formatting.
    request_series: HashMap<(MessageType, Option<Cause>), IntCounter>,
    duration_series: HashMap<MessageType, Histogram>,
}

pub fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    collector: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone())).map(|()| collector)
}

pub fn counters(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> prometheus::Result<IntCounterVec> {
    register(registry, IntCounterVec::new(Opts::new(name, help), labels))
}

fn message_name(message: MessageType) -> &'static str {
    match message {
        MessageType::HeartbeatRequest => "heartbeat",
        MessageType::PfdManagementRequest => "pfd_management",
        MessageType::AssociationSetupRequest => "association_setup",
        MessageType::AssociationUpdateRequest => "association_update",
        MessageType::AssociationReleaseRequest => "association_release",
        MessageType::NodeReportRequest => "node_report",
        MessageType::SessionSetDeletionRequest => "session_set_deletion",
        MessageType::SessionEstablishmentRequest => "session_establishment",
        MessageType::SessionModificationRequest => "session_modification",
        MessageType::SessionDeletionRequest => "session_deletion",
        MessageType::SessionReportRequest => "session_report",
        _ => "other",
    }
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let durations =
            HistogramOpts::new("upf_pfcp_request_duration_seconds", "From a request's receipt to its answer");
        let durations =
            HistogramVec::new(durations.buckets(prometheus::exponential_buckets(25e-6, 2.0, 16)?), &["message"]);
        let metrics = Self {
            requests: counters(&registry, "upf_pfcp_requests_total", "PFCP requests answered", &["message", "cause"])?,
            durations: register(&registry, durations)?,
            sent: counters(
                &registry,
                "upf_pfcp_sent_requests_total",
                "The agent's own PFCP requests",
                &["message", "outcome"],
            )?,
            discarded: counters(
                &registry,
                "upf_pfcp_discarded_total",
                "PFCP messages not processed or not sent",
                &["reason"],
            )?,
            exceptions: counters(&registry, "upf_exceptions_total", "Packets that needed the agent", &["kind"])?,
            request_series: HashMap::new(),
            duration_series: HashMap::new(),
            registry,
        };
        // A series that starts at zero lets an alert see its first rise.
        for reason in ["not_allowed", "malformed", "duplicate", "backlog"] {
            metrics.discarded.with_label_values(&[reason]);
        }
        for message in [MessageType::HeartbeatRequest, MessageType::SessionReportRequest] {
            metrics.sent.with_label_values(&[message_name(message), "timeout"]);
        }
        metrics.exceptions.with_label_values(&["transmit"]);
        Ok(metrics)
    }

    /// A heartbeat's answer has no cause, and counts as accepted.
    pub fn answered(&mut self, message: MessageType, cause: Option<Cause>) {
        let label = || u8::from(cause.unwrap_or(Cause::Accepted)).to_string();
        let series = || self.requests.with_label_values(&[message_name(message), &label()]);
        self.request_series.entry((message, cause)).or_insert_with(series).inc();
    }

    pub fn took(&mut self, message: MessageType, time: Duration) {
        let series = || self.durations.with_label_values(&[message_name(message)]);
        self.duration_series.entry(message).or_insert_with(series).observe(time.as_secs_f64());
    }

    pub fn sent(&self, message: MessageType, outcome: &str) {
        self.sent.with_label_values(&[message_name(message), outcome]).inc();
    }

    pub fn discarded(&self, reason: &str) {
        self.discarded.with_label_values(&[reason]).inc();
    }

    pub fn exception(&self, kind: &str) {
        self.exceptions.with_label_values(&[kind]).inc();
    }

    pub fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}
