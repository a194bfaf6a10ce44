//! The SMFs with which the UPF starts the association (clause 6.2.6.3).

use std::net::SocketAddr;

use super::associations::Associations;
use crate::clock::Millis;
use crate::config::Pfcp;

struct Target {
    address: SocketAddr,
    /// It has no association, or has been silent since it got one and may have forgotten it.
    needs_setup: bool,
    /// No request goes out before.
    next_try: Millis,
}

pub struct Connector {
    targets: Vec<Target>,
    /// One T1 longer than a request with all its retransmissions takes.
    period: Millis,
}

impl Connector {
    pub fn new(config: &Pfcp) -> Self {
        let target =
            |endpoint: &crate::config::Endpoint| Target { address: endpoint.0, needs_setup: false, next_try: 0 };
        let period = Millis::from(config.t1_ms) * Millis::from(config.n1 + 2);
        Self { targets: config.connect.iter().map(target).collect(), period }
    }

    /// The SMFs that are to get an Association Setup Request now.
    pub fn due(&mut self, associations: &Associations, now: Millis) -> Vec<SocketAddr> {
        let mut due = Vec::new();
        for target in &mut self.targets {
            target.needs_setup |= !associations.iter().any(|it| it.owns(target.address.ip()) && it.is_reachable());
            if target.needs_setup && target.next_try <= now {
                target.next_try = now + self.period;
                due.push(target.address);
            }
        }
        due
    }

    /// The listed address of the SMF that sends from here, if a setup with it is under way.
    pub fn awaited(&self, from: SocketAddr) -> Option<SocketAddr> {
        let awaited = self.targets.iter().filter(|it| it.needs_setup && it.address.ip() == from.ip());
        awaited.map(|it| it.address).min_by_key(|&address| address != from)
    }

    /// Notes a setup, whichever side has started it.
    pub fn note_associated(&mut self, with: SocketAddr) {
        for target in self.targets.iter_mut().filter(|it| it.address.ip() == with.ip()) {
            target.needs_setup = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use pfcp::AssociationSetupRequest;

    use super::*;
    use crate::host::Route;
    use crate::n4::associations::Earlier;

    #[test]
    fn an_smf_is_asked_until_it_associates_and_again_once_it_has_been_silent() {
        let smf = SocketAddr::from(([192, 0, 2, 1], 8805));
        let config = Pfcp { connect: vec![crate::config::Endpoint(smf)], ..Pfcp::default() };
        let mut connector = Connector::new(&config);
        let mut associations = Associations::new(&config, ([192, 0, 2, 100], 8805).into());
        assert_eq!([0, 14_999, 15_000].map(|now| connector.due(&associations, now).len()), [1, 0, 1]);

        let route = Route { remote: smf, local: None };
        let id = associations.set_up(&AssociationSetupRequest::default(), route, Earlier::None, 0).id();
        connector.note_associated(smf);
        assert_eq!((connector.due(&associations, 60_000), connector.awaited(smf)), (vec![], None));

        associations.heartbeat_failed(id, 70_000);
        assert_eq!(connector.due(&associations, 70_000), [smf]);
        associations.note_alive(id);
        assert_eq!(connector.due(&associations, 85_000), [smf]);
    }
}
