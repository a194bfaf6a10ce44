//! RAN Configuration Transfer (TS 38.413 8.8), by which gNBs learn each other's Xn address.

use crate::Link;
use crate::amf::Amf;

impl Amf {
    pub(in crate::amf) fn transfer_configuration(&self, source: Link, uplink: ngap::UplinkConfigurationTransfer) {
        let refuse = |reason, why: String| {
            self.runtime.metrics.rejected("configuration_transfer", reason, self.gnb_name(source), why)
        };
        let Some(transfer) = uplink.transfer else {
            return refuse("unsupported", "it is not for a gNB of a 5G system".into());
        };
        let Some(target) = self.nodes.borrow().link(transfer.target()) else {
            return refuse("unknown_target", format!("gNB {} is not connected", transfer.target()));
        };

        self.send_further(target, ngap::DownlinkConfigurationTransfer { transfer: Some(transfer) });
        self.runtime.metrics.completed("configuration_transfer");
    }
}
