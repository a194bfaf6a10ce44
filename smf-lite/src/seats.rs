//! An AMF's and an SMF's side of admission control: a UE or a session holds a [`Seat`] in its slice.
//!
//! The NSACF hears when the first holder of a ticket comes and when the last goes, and is told again until it answers.

use crate::config::{Admission, Config, WhenDown};
use crate::runtime::{Runtime, Shared};
use crate::services::{AdmissionControl, Count, Ticket};
use ids5g::Snssai;
use std::cell::{Cell, RefCell};
use std::{collections::HashMap, rc::Rc, time::Duration};

const RETRY: Duration = Duration::from_secs(2);

/// The metric's label and the operator's words.
type Refused = (&'static str, String);

/// One ticket. There is at most one for each subscriber, slice and session identity.
struct Place {
    holders: Cell<usize>,
    /// Whether the NSACF counts it; unknown after a request without an answer.
    counted: Shared<Option<bool>>,
    settling: Cell<bool>,
}

pub(crate) struct Seats {
    runtime: Rc<Runtime>,
    config: Rc<Config>,
    nsacf: Rc<dyn AdmissionControl>,
    /// The seats that visitors hold in their home networks' slices. Those have no `homes` of their own.
    homes: Option<Rc<Self>>,
    places: RefCell<HashMap<Ticket, Rc<Place>>>,
    /// The UEs and the sessions of each slice in this process.
    taken: RefCell<HashMap<Snssai, [usize; 2]>>,
}

/// A place in a slice, until this is dropped.
pub(crate) struct Seat {
    seats: Rc<Seats>,
    pub(crate) ticket: Ticket,
    place: Option<Rc<Place>>,
    at_home: Option<Box<Self>>,
}

impl Seats {
    pub(crate) fn new(
        runtime: Rc<Runtime>,
        config: Rc<Config>,
        nsacf: Rc<dyn AdmissionControl>,
        homes: Option<Rc<Self>>,
    ) -> Rc<Self> {
        Rc::new(Self { runtime, config, nsacf, homes, places: RefCell::default(), taken: RefCell::default() })
    }

    /// The UEs and the sessions that this process has in a slice.
    pub(crate) fn taken(&self, slice: Snssai) -> [usize; 2] {
        self.taken.borrow().get(&slice).copied().unwrap_or_default()
    }

    /// A seat that the NSACF does not hear of, as for emergency service (TS 23.501 5.15.11.0).
    pub(crate) fn exempt(self: &Rc<Self>, ticket: Ticket) -> Seat {
        self.taken.borrow_mut().entry(ticket.slice).or_default()[usize::from(ticket.session != 0)] += 1;
        Seat { seats: self.clone(), ticket, place: None, at_home: None }
    }

    /// A seat in this network and, if its agreement with a visitor's home network says so, in that one too.
    pub(crate) async fn take(self: &Rc<Self>, ticket: Ticket, known: bool) -> Result<Seat, Refused> {
        let mut seat = self.take_here(ticket, known).await?;
        let home = self.config.home_of(ticket.imsi).filter(|home| home.admission == Admission::Home);
        if let Some((homes, home)) = self.homes.as_ref().zip(home)
            && let Some(slice) = self.config.home_slice(home.plmn, ticket.slice)
        {
            let full = format!("the NSACF of {} has no room in its slice {slice}", home.plmn);
            seat.at_home = Some(Box::new(homes.count(Ticket { slice, ..ticket }, known, full).await?));
        }
        Ok(seat)
    }

    pub(crate) async fn take_here(self: &Rc<Self>, ticket: Ticket, known: bool) -> Result<Seat, Refused> {
        let Some(limit) = self.config.slice(ticket.slice).limit(ticket.session != 0) else {
            return Ok(self.exempt(ticket));
        };
        self.count(ticket, known, format!("the NSACF has no room in slice {}, whose limit is {limit}", ticket.slice))
            .await
    }

    async fn count(self: &Rc<Self>, ticket: Ticket, known: bool, full: String) -> Result<Seat, Refused> {
        let (slice, mut seat) = (ticket.slice, self.exempt(ticket));
        let new = || Rc::new(Place { holders: 0.into(), counted: Shared::new(Some(false)), settling: false.into() });
        let place = self.places.borrow_mut().entry(ticket).or_insert_with(new).clone();
        place.holders.set(place.holders.get() + 1);
        seat.place = Some(place.clone());
        let mut counted = place.counted.lock().await;
        if *counted == Some(true) {
            return Ok(seat);
        }
        let outcome = self.nsacf.count(ticket, Count::Increase { known }).await;
        *counted = outcome.as_ref().ok().copied();
        match outcome {
            Ok(true) => Ok(seat),
            Ok(false) => Err(("slice_full", full)),
            Err(_) if self.config.nsacf.when_down == WhenDown::Continue => {
                self.runtime.metrics.completed("nsacf_fallback");
                self.settle(ticket, place.clone());
                Ok(seat)
            }
            Err(why) => Err(("nsacf_down", format!("slice {slice} has a limit, and the NSACF is down: {why}"))),
        }
    }

    /// Brings the NSACF in line with whether the ticket is held.
    fn settle(self: &Rc<Self>, ticket: Ticket, place: Rc<Place>) {
        if place.settling.replace(true) {
            return;
        }
        let seats = self.clone();
        self.runtime.spawn(async move {
            loop {
                let mut counted = place.counted.lock().await;
                let held = place.holders.get() > 0;
                if *counted == Some(held) {
                    break;
                }
                let count = if held { Count::Increase { known: true } } else { Count::Decrease };
                *counted = seats.nsacf.count(ticket, count).await.ok().map(|admitted| held && admitted);
                if *counted != Some(held) {
                    drop(counted);
                    seats.runtime.sleep(RETRY).await;
                }
            }
            place.settling.set(false);
            if place.holders.get() == 0 {
                seats.places.borrow_mut().remove(&ticket);
            }
        });
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Ticket { slice, session, .. } = self.ticket;
        self.seats.taken.borrow_mut().entry(slice).or_default()[usize::from(session != 0)] -= 1;
        if let Some(place) = self.place.take().filter(|place| place.holders.replace(place.holders.get() - 1) == 1) {
            self.seats.settle(self.ticket, place);
        }
    }
}
