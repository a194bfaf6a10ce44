//! Node reports (clause 6.2.9): a GTP-U path has failed or recovered.

use std::net::IpAddr;

use pfcp::{NodeReportRequest, NodeReportType, PathReport};

use crate::n4::context::Context;
use crate::n4::requests::Purpose;
use crate::store::record::Entry;

pub fn path_failed(cx: &mut Context<'_>, peer: IpAddr) {
    warn_limited!("the GTP-U path to {peer} has failed");
    cx.store.append(&Entry::Path { peer, has_failed: true });
    let report =
        NodeReportRequest { report_type: NodeReportType::UPFR, path_failure: path(peer), ..Default::default() };
    tell_users(cx, peer, report);
}

pub fn path_recovered(cx: &mut Context<'_>, peer: IpAddr) {
    warn_limited!("the GTP-U path to {peer} has recovered");
    cx.store.append(&Entry::Path { peer, has_failed: false });
    let report =
        NodeReportRequest { report_type: NodeReportType::UPRR, path_recovery: path(peer), ..Default::default() };
    tell_users(cx, peer, report);
}

fn path(peer: IpAddr) -> Option<PathReport> {
    Some(PathReport { peers: vec![peer.into()], ..Default::default() })
}

fn tell_users(cx: &mut Context<'_>, peer: IpAddr, report: NodeReportRequest) {
    let request = NodeReportRequest { node_id: cx.node.id().clone(), ..report };
    for association in cx.installer.tunnels().users(peer) {
        if cx.habits(association).takes_node_reports() {
            cx.send_to_node(association, &request, Purpose::Node);
        }
    }
}
