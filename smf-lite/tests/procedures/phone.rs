//! A UE and its gNB that a test moves message by message, for what the simulator never sends.

use crate::gnbs::{setup, stranger};
use crate::world::{K, OPC, World, imsi};
use ids5g::{Guti, Imsi, Plmn, Qfi, SessionType, Tai, Teid, Tunnel};
use nas::aka::{self, Credentials, Secret};
use nas::mm::{self, FullMessage};
use nas::security::{Context, Pdu, Protection, Side};
use nas::{Capabilities, Identity, KeySet, RegistrationKind, RegistrationType, sm, suci::Suci};
use ngap::transfer::{self, Transfer};
use ngap::{AmfUeId, Message, Octets, RanUeId, SessionItem, SessionSetup};
use smf_lite::{Input, Link};

/// The most by which a USIM lets its sequence number jump (TS 33.102 C.2.2).
const MAX_JUMP: u64 = 1 << 33;

pub struct Phone {
    pub world: World,
    pub link: Link,
    pub amf: AmfUeId,
    pub ran: RanUeId,
    pub imsi: Imsi,
    pub home: Plmn,
    pub sqn: u64,
    /// The value of its IMEISV IE.
    pub imeisv: Vec<u8>,
    pub guti: Option<Guti>,
    pub security: Option<Context>,
    /// The NAS messages that it has accepted.
    pub heard: Vec<FullMessage>,
    /// Whether its gNB is still busy with the radio, and so reads nothing.
    pub is_busy: bool,
    /// Its gNB's answer to the setup of a session.
    pub admit: fn(&transfer::SetupRequest) -> Result<Vec<u8>, ngap::Cause>,
    kamf: Option<Secret<32>>,
    /// The whole of its latest Registration Request.
    request: Vec<u8>,
    /// How many of the core's messages its gNB has read.
    read: usize,
}

pub fn plmn() -> Plmn {
    "001-01".parse().unwrap()
}

pub fn location() -> ngap::Location {
    ngap::Location { tai: Tai { plmn: plmn(), tac: 1 }, cell: 1 }
}

pub fn tunnel(address: &str) -> Tunnel {
    Tunnel { address: address.parse().unwrap(), teid: Teid(1) }
}

pub fn admit(request: &transfer::SetupRequest) -> Result<Vec<u8>, ngap::Cause> {
    let flows: Vec<Qfi> = request.flows.iter().map(|flow| flow.qfi).collect();
    Ok(transfer::SetupResponse { downlink: tunnel("192.0.2.200"), flows, failed: Vec::new() }.encode().unwrap())
}

pub fn encode(message: impl Into<mm::Message>) -> Vec<u8> {
    message.into().encode().unwrap()
}

/// An IE with two octets of length.
pub fn long_ie(id: u8, value: &[u8]) -> Vec<u8> {
    [&[id][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

/// A PDU Session Establishment Request for session 1, with full-rate integrity protection.
pub fn session_request(kind: SessionType, further_ies: &[u8]) -> Vec<u8> {
    let request = sm::EstablishmentRequest { kind: Some(kind), ..sm::EstablishmentRequest::new([0xff; 2]) };
    let octets = sm::Message::from(request).encode(sm::Header { session: 1, transaction: 1 }).unwrap();
    [&octets, further_ies].concat()
}

impl Phone {
    /// It is off. Its gNB has the ID 8.
    pub fn new(core: &str) -> Self {
        crate::log::start();
        let mut world = World::new(core, &[""]);
        let link = stranger(&mut world, 0);
        world.inject(link, setup("001-01", 8, "1"));
        Self {
            world,
            link,
            amf: AmfUeId(0),
            ran: RanUeId(0),
            imsi: imsi(0),
            home: plmn(),
            sqn: 0,
            imeisv: vec![0x35, 0x15, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xf1],
            guti: None,
            security: None,
            heard: Vec::new(),
            is_busy: false,
            admit,
            kamf: None,
            request: Vec::new(),
            read: 0,
        }
    }

    pub fn registered(core: &str) -> Self {
        let mut phone = Self::new(core);
        phone.register(&[]);
        assert!(phone.guti.is_some());
        phone
    }

    pub fn suci(&self) -> Suci {
        Suci::conceal(self.imsi, self.home, None).unwrap()
    }

    /// A Registration Request with the IEs that travel in the clear.
    pub fn request(&self, kind: RegistrationKind, identity: Identity) -> Vec<u8> {
        let key_set = KeySet(self.security.as_ref().map(|security| security.key_set));
        let request = mm::RegistrationRequest::new(RegistrationType { kind, follow_on: true }, key_set, identity);
        encode(mm::RegistrationRequest { algorithms: Some(Capabilities::new(0xf0, 0x70)), ..request })
    }

    /// Registers afresh. `further_ies` travel in the Security Mode Complete.
    pub fn register(&mut self, further_ies: &[u8]) {
        self.register_as(self.suci(), further_ies);
    }

    pub fn register_as(&mut self, suci: Suci, further_ies: &[u8]) {
        self.security = None;
        self.guti = None;
        let clear = self.request(RegistrationKind::Initial, Identity::Suci(suci));
        self.request = [&clear, further_ies].concat();
        self.connect(clear);
    }

    /// A mobility registration whose `further_ies` are in its container.
    pub fn update(&mut self, further_ies: &[u8], is_sealed: bool) -> Vec<u8> {
        let clear = self.request(RegistrationKind::Mobility, Identity::Guti(self.guti.unwrap()));
        let whole = [&clear, further_ies].concat();
        let container = if is_sealed { self.security.as_ref().unwrap().seal_container(whole) } else { whole };
        [clear, long_ie(0x71, &container)].concat()
    }

    pub fn protect(&mut self, plain: &[u8], protection: Protection) -> Vec<u8> {
        self.security.as_mut().map_or(plain.into(), |security| security.protect(plain, protection).unwrap())
    }

    /// Opens a connection with this PDU.
    pub fn connect(&mut self, pdu: Vec<u8>) {
        self.ran.0 += 1;
        self.send_ngap(ngap::InitialUeMessage {
            ran: self.ran,
            nas: Octets(pdu),
            location: location(),
            establishment: Some(ngap::Establishment::Signalling),
            tmsi: self.guti.map(|guti| guti.short()),
            set: None,
            context: Some(ngap::ContextRequested),
            slices: Vec::new(),
        });
    }

    pub fn go_idle(&mut self) {
        self.send_ngap(ngap::ContextReleaseRequest {
            amf: self.amf,
            ran: self.ran,
            cause: Some(ngap::Cause::USER_INACTIVITY),
        });
    }

    pub fn send(&mut self, plain: &[u8]) {
        let pdu = self.protect(plain, Protection::Full);
        self.send_pdu(pdu);
    }

    pub fn send_pdu(&mut self, pdu: Vec<u8>) {
        self.send_ngap(ngap::UplinkNasTransport { amf: self.amf, ran: self.ran, nas: Octets(pdu), location: None });
    }

    /// Asks for session 1. `further_ies` end the UL NAS Transport.
    pub fn establish(&mut self, request: Vec<u8>, further_ies: &[u8]) {
        let transport = mm::UplinkTransport {
            session: Some(1),
            request: Some(nas::RequestType::INITIAL),
            ..mm::UplinkTransport::new(nas::PayloadType::SESSION, request)
        };
        self.send(&[&encode(transport), further_ies].concat());
    }

    pub fn send_ngap(&mut self, message: impl Into<Message>) {
        self.send_octets(&message.into().encode().unwrap());
    }

    /// What it sends stays out of `world.wire`, since it may be malformed on purpose.
    pub fn send_octets(&mut self, octets: &[u8]) {
        self.world.input(Input::N2(self.link, octets));
        self.catch_up();
    }

    /// Reads and answers what the core has sent.
    pub fn catch_up(&mut self) {
        while let Some((link, message)) = self.world.down.get(self.read).filter(|_| !self.is_busy).cloned() {
            self.read += 1;
            if link == self.link {
                self.receive_ngap(message);
            }
        }
    }

    fn receive_ngap(&mut self, message: Message) {
        self.amf = message.ue().amf.unwrap_or(self.amf);
        let Self { amf, ran, .. } = *self;
        match message {
            Message::DownlinkNasTransport(transport) => self.receive(&transport.nas.0),
            Message::ContextSetupRequest(request) => {
                request.nas.iter().for_each(|nas| self.receive(&nas.0));
                let (sessions, failed) = self.set_up(request.sessions);
                self.send_ngap(ngap::ContextSetupResponse { amf, ran, sessions, failed });
            }
            Message::SessionSetupRequest(request) => {
                request.nas.iter().for_each(|nas| self.receive(&nas.0));
                let (sessions, failed) = self.set_up(request.sessions);
                self.send_ngap(ngap::SessionSetupResponse { amf, ran, sessions, failed });
            }
            Message::SessionReleaseCommand(command) => {
                command.nas.iter().for_each(|nas| self.receive(&nas.0));
                let released =
                    |item: &SessionItem| SessionItem { id: item.id, transfer: transfer::Released.encode().unwrap() };
                self.send_ngap(ngap::SessionReleaseResponse {
                    amf,
                    ran,
                    sessions: command.sessions.iter().map(released).collect(),
                });
            }
            Message::ContextReleaseCommand(command) => {
                self.send_ngap(ngap::ContextReleaseComplete { amf, ran: command.ids.ran.unwrap() })
            }
            _ => {}
        }
    }

    /// The sessions that are set up, and those that are refused.
    fn set_up(&mut self, asked: Vec<SessionSetup>) -> (Vec<SessionItem>, Vec<SessionItem>) {
        let mut sessions = Vec::new();
        let mut failed = Vec::new();
        for SessionSetup { id, nas, transfer, .. } in asked {
            match (self.admit)(&transfer::SetupRequest::decode(&transfer).unwrap()) {
                Ok(transfer) => {
                    sessions.push(SessionItem { id, transfer });
                    nas.iter().for_each(|nas| self.receive(nas));
                }
                Err(cause) => failed.push(SessionItem { id, transfer: transfer::Failure(cause).encode().unwrap() }),
            }
        }
        (sessions, failed)
    }

    fn receive(&mut self, octets: &[u8]) {
        let pdu = Pdu::parse(octets).unwrap();
        if let Ok(mm::Message::SecurityModeCommand(command)) = mm::Message::decode(pdu.body()) {
            self.security = Context::new(&self.kamf.unwrap(), command.key_set.0.unwrap(), command.selected, Side::Ue);
        }
        let plain = match pdu {
            Pdu::Protected(protected) => self.security.as_mut().unwrap().open(&protected).expect("it is in order"),
            Pdu::Plain(_) => octets.into(),
        };

        let full = FullMessage::decode(&plain).unwrap();
        self.heard.push(full.clone());
        match full.message {
            mm::Message::AuthenticationRequest(request) => self.challenged(&request),
            mm::Message::SecurityModeCommand(_) => {
                let complete = [vec![0x7e, 0, 0x5e], long_ie(0x77, &self.imeisv), long_ie(0x71, &self.request)];
                let pdu = self.protect(&complete.concat(), Protection::NewFull);
                self.send_pdu(pdu);
            }
            // Its one IE has no identifier.
            mm::Message::IdentityRequest(_) => self.send(&[&[0x7e, 0][..], &long_ie(0x5c, &self.imeisv)].concat()),
            mm::Message::RegistrationAccept(accept) => {
                self.guti = accept.guti;
                self.send(&encode(mm::RegistrationComplete::new()));
            }
            _ => {}
        }
    }

    fn challenged(&mut self, request: &mm::AuthenticationRequest) {
        let credentials = Credentials { k: Secret::from_hex(K).unwrap(), opc: Secret::from_hex(OPC).unwrap() };
        let rand = request.rand.unwrap();
        let answer = credentials.answer(&rand, &request.autn.unwrap(), plmn()).unwrap();
        if answer.sqn <= self.sqn || answer.sqn - self.sqn > MAX_JUMP {
            let auts = Some(credentials.auts(&rand, self.sqn));
            return self.send(&encode(mm::AuthenticationFailure { cause: mm::Cause::SYNCH_FAILURE, auts }));
        }
        self.sqn = answer.sqn;
        self.kamf = aka::kamf(&aka::kseaf(&answer.kausf, plmn()), self.imsi, &request.abba);
        self.send(&encode(mm::AuthenticationResponse { response: Some(answer.response) }));
    }

    /// The latest NAS message of a kind.
    #[track_caller]
    pub fn latest(&self, name: &str) -> &FullMessage {
        let found = self.heard.iter().rev().find(|full| full.message.name() == name);
        found.unwrap_or_else(|| panic!("no {name} in {:?}", self.heard))
    }

    /// The latest message of its session.
    #[track_caller]
    pub fn session_answer(&self) -> (sm::Message, sm::MoreIes) {
        let mm::Message::DownlinkTransport(transport) = &self.latest("DownlinkTransport").message else {
            unreachable!()
        };
        sm::Message::decode_with_more(&transport.payload).unwrap()
    }

    #[track_caller]
    pub fn session(&self) -> sm::EstablishmentAccept {
        match self.session_answer().0 {
            sm::Message::EstablishmentAccept(accept) => accept,
            other => panic!("{other:?}"),
        }
    }
}
