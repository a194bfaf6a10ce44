//! An SMF that sends what the test says, answers the UPF's requests and remembers them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use super::*;

/// An established session.
#[derive(Clone, Debug)]
pub struct Session {
    pub ue: Ue,
    pub seid: u64,
    pub cp_seid: u64,
    pub response: Message,
}

impl Session {
    /// The TEID that the UPF chose for PDR 1.
    #[track_caller]
    pub fn teid(&self) -> u32 {
        chosen_teid(&self.response, 1)
    }
}

#[track_caller]
pub fn created_pdr(response: &Message, pdr: u16) -> Ie {
    let found = response.all(ie::CREATED_PDR).into_iter().find(|created| created.get(ie::PDR_ID) == pdr_id(pdr));
    found.unwrap_or_else(|| panic!("no Created PDR {pdr} in {response:?}"))
}

#[track_caller]
pub fn chosen_teid(response: &Message, pdr: u16) -> u32 {
    number(&created_pdr(response, pdr).get(ie::F_TEID).body[1..5]) as u32
}

#[derive(Default)]
pub struct SmfState {
    /// The Recovery Time Stamp.
    pub started: u32,
    /// The types of request that go unanswered.
    pub ignoring: Vec<u8>,
    /// IEs to add to each Session Report Response.
    pub report_answer: Vec<Ie>,
    /// The Cause of each Session Report Response, in place of "accepted".
    pub report_cause: Option<u8>,
    /// Every request of the UPF, retransmissions included.
    pub heard: Vec<Message>,
    unread: VecDeque<Message>,
    seen: HashSet<Vec<u8>>,
    responses: HashMap<u32, Message>,
    up_seids: HashMap<u64, u64>,
    sequence: u32,
}

struct Shared {
    socket: UdpSocket,
    state: Mutex<SmfState>,
    arrived: Condvar,
}

pub struct Smf {
    pub node_id: Ie,
    address: IpAddr,
    shared: Arc<Shared>,
}

impl Smf {
    pub fn new(net: &Net, address: IpAddr, port: u16) -> Self {
        let socket = net.core.udp((address, port)).unwrap();
        socket.set_read_timeout(Some(ms(200))).unwrap();
        let state =
            Mutex::new(SmfState { started: 3_900_000_000, sequence: u32::from(port) << 7, ..Default::default() });
        let shared = Arc::new(Shared { socket, state, arrived: Condvar::new() });
        let weak = Arc::downgrade(&shared);
        thread::spawn(move || {
            let mut buffer = vec![0; 65_536];
            while let Some(shared) = weak.upgrade() {
                if let Ok((length, from)) = shared.socket.recv_from(&mut buffer) {
                    shared.receive(Message::parse(&buffer[..length]), from, address);
                }
            }
        });
        Self { node_id: node_id(address), address, shared }
    }

    pub fn associated(net: &Net, address: IpAddr) -> Self {
        let smf = Self::new(net, address, 8805);
        smf.associate().accepted();
        smf
    }

    pub fn state(&self) -> MutexGuard<'_, SmfState> {
        self.shared.state.lock().unwrap()
    }

    pub fn message(&self, kind: u8, seid: Option<u64>, ies: impl IntoIterator<Item = Ie>) -> Message {
        let mut state = self.state();
        state.sequence += 1;
        Message { kind, seid, sequence: state.sequence, ies: Ie::group(0, ies) }
    }

    pub fn send(&self, bytes: &[u8]) {
        self.shared.socket.send_to(bytes, (if self.address.is_ipv4() { N4 } else { N4_V6 }, 8805)).unwrap();
    }

    fn wait<T>(&self, timeout: Duration, mut take: impl FnMut(&mut SmfState) -> Option<T>) -> Option<T> {
        let mut found = None;
        let missing = |state: &mut SmfState| {
            found = take(state);
            found.is_none()
        };
        drop(self.shared.arrived.wait_timeout_while(self.state(), timeout, missing).unwrap());
        found
    }

    pub fn response(&self, sequence: u32, timeout: Duration) -> Option<Message> {
        self.wait(timeout, |state| state.responses.remove(&sequence))
    }

    /// Sends a request once, and returns its response.
    #[track_caller]
    pub fn exchange(&self, request: &Message) -> Message {
        self.send(&request.bytes());
        let Some(response) = self.response(request.sequence, PATIENCE) else { panic!("no answer to {request:?}") };
        assert_eq!(response.kind, request.kind + 1);
        response
    }

    /// Retransmits a request until it is answered.
    #[track_caller]
    pub fn insist(&self, request: &Message) -> Message {
        let mut attempts = (0..4 * PATIENCE.as_millis() / 50).map(|_| self.send(&request.bytes()));
        attempts.find_map(|()| self.response(request.sequence, ms(50))).expect("an answer in the end")
    }

    #[track_caller]
    pub fn request(&self, kind: u8, seid: Option<u64>, ies: impl IntoIterator<Item = Ie>) -> Message {
        self.exchange(&self.message(kind, seid, ies))
    }

    pub fn recovery(&self) -> Ie {
        Ie::u32(ie::RECOVERY_TIME_STAMP, self.state().started)
    }

    #[track_caller]
    pub fn associate(&self) -> Message {
        self.request(ASSOCIATION_SETUP, None, [self.node_id.clone(), self.recovery()])
    }

    /// The UPF's Recovery Time Stamp.
    #[track_caller]
    pub fn heartbeat(&self) -> u64 {
        self.request(HEARTBEAT, None, [self.recovery()]).value(ie::RECOVERY_TIME_STAMP)
    }

    pub fn establishment(&self, rules: &Rules) -> Message {
        let request = self.message(ESTABLISHMENT, Some(0), [self.node_id.clone()]);
        let own = f_seid(0xc0_0000_0000 + u64::from(request.sequence), self.address);
        request.map(|ies| rules.ies.iter().cloned().fold(ies.with(own), Ie::with))
    }

    #[track_caller]
    pub fn try_establish(&self, rules: Rules) -> Message {
        self.exchange(&self.establishment(&rules))
    }

    #[track_caller]
    pub fn establish(&self, rules: Rules) -> Session {
        let ue = rules.ue;
        self.session(ue, self.try_establish(rules))
    }

    /// The session that a response to [`Smf::establishment`] accepts.
    #[track_caller]
    pub fn session(&self, ue: Ue, response: Message) -> Session {
        let response = response.accepted();
        let (seid, cp_seid) = (number(&response.get(ie::F_SEID).body[1..9]), response.seid.unwrap());
        assert_eq!(cp_seid, 0xc0_0000_0000 + u64::from(response.sequence), "the header must have the SMF's SEID");
        Session { ue, seid, cp_seid, response }
    }

    #[track_caller]
    pub fn try_modify(&self, session: &Session, ies: impl IntoIterator<Item = Ie>) -> Message {
        self.request(MODIFICATION, Some(session.seid), ies)
    }

    #[track_caller]
    pub fn modify(&self, session: &Session, ies: impl IntoIterator<Item = Ie>) -> Message {
        self.try_modify(session, ies).accepted()
    }

    /// Deletes a session and returns its final Usage Reports.
    #[track_caller]
    pub fn delete(&self, session: &Session) -> Vec<Usage> {
        let response = self.request(DELETION, Some(session.seid), []).accepted();
        assert_eq!(response.seid, Some(session.cp_seid));
        response.usage()
    }

    /// The UPF's next request of a type, retransmissions aside.
    pub fn try_next(&self, kind: u8, timeout: Duration) -> Option<Message> {
        self.wait(timeout, |state| state.unread.remove(state.unread.iter().position(|got| got.kind == kind)?))
    }

    #[track_caller]
    pub fn next(&self, kind: u8) -> Message {
        let Some(request) = self.try_next(kind, PATIENCE) else { panic!("the UPF sent no request of type {kind}") };
        request
    }

    /// The Session Report Requests that have come, once there is a pause in them.
    pub fn reports(&self) -> Vec<Message> {
        std::iter::from_fn(|| self.try_next(SESSION_REPORT, 2 * QUIET)).collect()
    }

    /// The next `count` Usage Reports, however they are spread over requests.
    #[track_caller]
    pub fn usage(&self, count: usize) -> Vec<Usage> {
        let mut usage = Vec::new();
        while usage.len() < count {
            let report = self.next(SESSION_REPORT);
            assert_eq!(report.value(ie::REPORT_TYPE), 2, "not a usage report: {report:?}");
            usage.extend(report.usage());
        }
        assert_eq!(usage.len(), count, "{usage:?}");
        usage
    }

    #[track_caller]
    pub fn next_usage(&self) -> Usage {
        self.usage(1).remove(0)
    }
}

impl Shared {
    fn receive(&self, message: Message, from: SocketAddr, own: IpAddr) {
        let mut state = self.state.lock().unwrap();
        self.arrived.notify_all();
        if ![HEARTBEAT, ASSOCIATION_SETUP, ASSOCIATION_UPDATE, NODE_REPORT, SESSION_REPORT].contains(&message.kind) {
            if let (Some(cp_seid), Some(up)) = (message.seid, message.find(ie::F_SEID)) {
                state.up_seids.insert(cp_seid, number(&up.body[1..9]));
            }
            state.responses.insert(message.sequence, message);
            return;
        }
        if !state.ignoring.contains(&message.kind) {
            let accepted = Ie::u8(ie::CAUSE, ACCEPTED as u8);
            let ies = match message.kind {
                HEARTBEAT => vec![Ie::u32(ie::RECOVERY_TIME_STAMP, state.started)],
                ASSOCIATION_SETUP => vec![node_id(own), accepted, Ie::u32(ie::RECOVERY_TIME_STAMP, state.started)],
                SESSION_REPORT => {
                    let cause = state.report_cause.map_or(accepted, |cause| Ie::u8(ie::CAUSE, cause));
                    [&[cause], &state.report_answer[..]].concat()
                }
                _ => vec![node_id(own), accepted],
            };
            let seid = message.seid.map(|seid| state.up_seids.get(&seid).copied().unwrap_or(0));
            let answer = Message { kind: message.kind + 1, seid, sequence: message.sequence, ies: Ie::group(0, ies) };
            // The lab may be going down.
            let _ = self.socket.send_to(&answer.bytes(), from);
        }
        if state.seen.insert(message.bytes()) {
            state.unread.push_back(message.clone());
        }
        state.heard.push(message);
    }
}
